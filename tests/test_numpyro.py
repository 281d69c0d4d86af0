"""The NumPyro adapter, against conjugate models and NumPyro itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import potential_energy
from scipy import special, stats

import iterlap_jax as il
from iterlap_jax._adapters.numpyro_model import trace_model
from iterlap_jax._model.arguments import Call
from tests.helpers import KEY, assert_moments, quietly, slow_when_compiled

pytestmark = pytest.mark.usefixtures("lenient")
COUNTS = np.array([3, 1, 4, 1, 5])


def poisson_model(size, counts=None):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 0.5))
    numpyro.sample("offsets", dist.Normal(jnp.array([10.0, -10.0]), 3).to_event(1))
    numpyro.deterministic("total", size * rate)
    with numpyro.plate("rows", size):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def exact_evidence(counts):
    shape = 2 + counts.sum()
    return (
        2 * np.log(0.5)
        + special.gammaln(shape)
        - shape * np.log(5.5)
        - special.gammaln(counts + 1).sum()
    )


@functools.cache
def poisson_fit(jit=False):
    return il.fit_numpyro(poisson_model, args=(5,), kwargs={"counts": COUNTS}, jit=jit)


@slow_when_compiled
def test_evidence_draws_and_predictions(jit):
    fit = poisson_fit(jit)
    assert fit.log_evidence == pytest.approx(exact_evidence(COUNTS), abs=0.01)
    draws = fit.sample(KEY, 20_000)
    assert_moments(draws["rate"], 16 / 5.5, 4 / 5.5, 0.05)
    np.testing.assert_allclose(draws["total"], 5 * draws["rate"], rtol=1e-6)
    predicted = Predictive(poisson_model, draws, parallel=True)(KEY, 5)["counts"]
    assert predicted.shape == (20_000, 5) and predicted.mean() == pytest.approx(16 / 5.5, rel=0.02)
    draw = {"rate": 3.0, "offsets": [10, -10], "total": 15.0}
    expected = stats.gamma(16, scale=1 / 5.5).logpdf(3) + 2 * stats.norm(0, 3).logpdf(0)
    assert fit.log_prob(draw) == pytest.approx(expected, abs=0.1)
    assert "total" in fit.summary() and "offsets[1]" in fit.summary()


@slow_when_compiled
def test_new_data_compiles_nothing(compilations, jit):
    il.fit_numpyro(poisson_model, args=(5,), kwargs={"counts": COUNTS}, jit=jit)
    compilations.clear()
    fit = il.fit_numpyro(poisson_model, args=(5,), kwargs={"counts": 2 * COUNTS}, jit=jit)
    assert not compilations
    assert fit.log_evidence == pytest.approx(exact_evidence(2 * COUNTS), abs=0.01)


def test_importance_sampling_from_the_models_density():
    density = il.numpyro_logdensity(poisson_model, args=(5, COUNTS))
    result = il.importance_sample(KEY, density, poisson_fit(), 20_000)
    assert result.expectation()["total"] == pytest.approx(80 / 5.5, rel=0.01)


def test_the_fit_as_a_distribution():
    distribution, mixture = il.to_numpyro(poisson_fit()), poisson_fit().mixture
    points = distribution.sample(KEY, (5000,))
    assert_moments(points, mixture.mean(), np.sqrt(np.diag(mixture.covariance())), 0.06)
    found = jax.jit(lambda d: d.log_prob(points[:9]))(distribution)
    np.testing.assert_allclose(found, mixture.log_prob(points[:9]), rtol=1e-4)


@pytest.mark.slow
def test_starts_and_mass_matrix_for_nuts():
    start = il.numpyro_nuts_start(KEY, poisson_fit(), num_chains=2)
    assert len(set(start.init_params["rate"].tolist())) == 2
    single = il.numpyro_nuts_start(KEY, poisson_fit())
    kernel = NUTS(poisson_model, **single.kernel_options)
    chain = MCMC(kernel, num_warmup=50, num_samples=2000, progress_bar=False)
    chain.run(KEY, 5, COUNTS, init_params=single.init_params)
    assert_moments(chain.get_samples()["rate"], 16 / 5.5, 4 / 5.5)
    ((order, matrix),) = chain.last_state.adapt_state.inverse_mass_matrix.items()
    assert order == ("offsets", "rate")
    np.testing.assert_allclose(np.diag(matrix), [9, 9, special.polygamma(1, 16)], rtol=0.1)


def test_saving_keeps_the_deterministic_sites_and_the_oldest_format(tmp_path):
    il.save(tmp_path / "fit.npz", poisson_fit())
    found, expected = il.load(tmp_path / "fit.npz").sample(KEY, 5), poisson_fit().sample(KEY, 5)
    assert set(found) == {"rate", "offsets", "total"}
    np.testing.assert_allclose(found["total"], expected["total"], rtol=1e-6)
    assert '"version": 6' in str(np.load(tmp_path / "fit.npz")["iterlap_jax"])


def nested_supports():
    high = numpyro.sample("high", dist.LogNormal(0, 0.2))
    numpyro.sample("inner", dist.TruncatedNormal(high / 2, high / 8, low=0, high=high))


@slow_when_compiled
def test_a_support_that_depends_on_another_site(tmp_path, jit):
    fit = quietly(
        il.fit_numpyro, nested_supports, position={"high": 2}, method=il.Laplace(), jit=jit
    )
    draws = fit.sample(KEY, 1000)
    assert fit.log_evidence == pytest.approx(0, abs=0.02) and (draws["inner"] < draws["high"]).all()
    il.save(tmp_path / "fit.npz", fit)
    loaded = il.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(loaded.sample(KEY, 1000)["inner"], draws["inner"], rtol=1e-6)
    for earlier in () if jit else (fit, loaded):
        logdensity = il.numpyro_logdensity(nested_supports)
        assert il.fit(logdensity, {"high": 1, "inner": 0.5}, warm_start=earlier).reliable
    with pytest.raises(ValueError, match="site 'inner' must lie strictly inside"):
        il.fit_numpyro(nested_supports, position={"high": 1, "inner": 2})


def matrices(data):
    numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
    numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)).expand([2]).to_event(1))


def random_walk(data):
    def step(level, value):
        level = numpyro.sample("level", dist.LogNormal(jnp.log(level)))
        numpyro.sample("y", dist.Normal(level), obs=value)
        return level, None

    scan(step, 1.0, data)


def reads_its_data(data):
    with numpyro.plate("groups", len(np.unique(data))):
        numpyro.sample("effect", dist.HalfCauchy(1.0))


@pytest.mark.parametrize("model", [matrices, random_walk, reads_its_data])
def test_the_unconstrained_density_is_numpyros(model):
    data = COUNTS.astype(np.float32)
    space, log_joint, *_ = trace_model(Call(model, (data,)))[0]
    point = jnp.linspace(-0.5, 1, space.layout.dim)
    position, log_jacobian = jax.jit(space.constrain)(point)
    free = space.layout.structure.unflatten(space.layout.split(point))
    expected = -float(jax.jit(lambda free: potential_energy(model, (data,), {}, free))(free))
    assert log_joint.call_compiled(position) + log_jacobian == pytest.approx(expected, rel=1e-5)


def test_discrete_sites_are_summed_out():
    def model(data):
        share = numpyro.sample("share", dist.Beta(2, 2))
        with numpyro.plate("rows", len(data)):
            label = numpyro.sample("label", dist.Bernoulli(share))
            numpyro.sample("y", dist.Normal(3.0 * label), obs=data)

    found = jax.jit(il.numpyro_logdensity(model, args=(1.0 * COUNTS,)))({"share": 0.3})
    mixed = np.log(0.7 * stats.norm.pdf(COUNTS) + 0.3 * stats.norm.pdf(COUNTS, 3))
    assert found == pytest.approx(mixed.sum() + stats.beta.logpdf(0.3, 2, 2), rel=1e-5)


def subsampled():
    with numpyro.plate("culprit", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    "model",
    [
        lambda: numpyro.sample("culprit", dist.Poisson(3.0)),
        lambda: numpyro.param("culprit", 1.0),
        lambda: numpyro.sample("culprit", dist.Delta(1.0)),
        lambda: numpyro.sample("culprit", dist.ProjectedNormal(jnp.ones(3))),
        lambda: numpyro.sample("culprit", dist.Normal(), obs=1.0),
        subsampled,
    ],
)
def test_an_unsupported_model_names_the_site(model):
    with pytest.raises(ValueError, match="culprit"):
        il.fit_numpyro(model)
