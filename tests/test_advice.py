"""Each piece of advice is given to a call that it mends, and never to one that has followed it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpyro.infer.reparam import CircularReparam

import iterlap_jax as il
from benchmarks import hierarchical_models
from iterlap_jax._results.advice import Advice
from tests.chain_fits import arc
from tests.helpers import assert_reliable_or_advised_anew, quietly, verdict_of

pytestmark = pytest.mark.usefixtures("lenient")

# Each case makes a call. It takes the sentence of advice that it is to follow, or at first "".
CASES = {}
YEARS = np.arange(2000.0, 2021)
REAL = (
    "uk_drivers-state_space_stochastic_level_stochastic_seasonal",
    "traffic_accident_nyc-bym2_offset_only",
)
PAIR = np.array([0.5, 0.7])


def case(advice, is_slow=False):
    def register(function):
        CASES[advice] = pytest.param(advice, function, marks=[pytest.mark.slow] * is_slow)
        return function

    return register


def number_in(sentence):
    return int(re.search(r"=([\d_]+)", sentence)[1])


def first_advised(advice, call):
    """Where chance decides between two causes: the first number that gets `advice`, and its fit."""
    for number in range(8):
        fit = quietly(call, number)
        if not fit.reliable and advice.value[:12] in verdict_of(fit):
            break
    return number, fit


@case(Advice.SAFE_BRANCH)
def a_discarded_root(mended):
    def density(x):
        inner = jnp.where(x > 20, x, 21) if mended else x
        return norm.logpdf(x) - jnp.where(x > 20, jnp.sqrt(inner - 20), 0)

    return il.fit(density, 0.5)


@case(Advice.MORE_DRAWS)
def few_draws(mended):
    method = il.RefinedIterLap(diagnostic_draws=1024 if mended else 256)
    return il.fit(norm.logpdf, 0.5, method=method, chains=False)


@case(Advice.LET_SOLVE, is_slow=True)
def a_solver_with_a_short_range(mended):
    def on_host(x):
        if not (mended or x < 0.5):
            raise RuntimeError("too many steps")
        return x

    solve = jax.custom_jvp(lambda x: jax.pure_callback(on_host, x, x))
    solve.defjvp(lambda x, change: (solve(*x), *change))
    return il.fit(lambda x: norm.logpdf(solve(x)), -1.0)


@case(Advice.REMOVE)
def an_unused_parameter(mended):
    return il.fit(lambda x: -(x[0] ** 2), PAIR[:1] if mended else PAIR)


@case(Advice.USE_LOGS)
def a_divisor_that_underflows(mended):
    def density(x):
        log_mass = norm.logcdf(-x, 0, 0.25) if mended else jnp.log(1 - norm.cdf(x, 0, 0.25))
        return norm.logpdf(np.linspace(-0.05, 0, 100), x, 0.25).sum() - 100 * log_mass - x**2

    return il.fit(density, 0.5)


@case(Advice.ENABLE_X64)
def a_location_too_far_for_float32(mended):
    with jax.enable_x64(bool(mended)):
        return jax.device_get(il.fit(lambda x: -((x - 3e7) ** 2), 3e7))


@case(Advice.CENTRE)
def a_square_that_cancels_even_in_float64(mended):
    y = 0.5 if mended else 3e8
    with jax.enable_x64(True):
        return jax.device_get(il.fit(lambda x: 2 * x * y - x**2 - y**2, y, chains=False))


@case(Advice.CENTRE_OR_X64)
def powers_of_years_in_float32(mended):
    design = np.vander((YEARS - YEARS.mean()) / 10 if mended else YEARS, 4).astype(np.float32)
    with jax.enable_x64(True):
        start = np.zeros(4, np.float32)
        return il.fit(lambda b: -0.5 * jnp.sum((design @ b - 1) ** 2), start, chains=False)


@case(Advice.DROP_ONE)
def a_redundant_predictor(mended):
    def call(seed):
        y, *columns = np.random.default_rng(seed).normal(size=(3, 30))
        design = np.stack(columns if mended else [*columns, sum(columns)], axis=1)
        with jax.enable_x64(True):
            start = np.zeros(design.shape[1])
            return jax.device_get(il.fit(lambda b: -jnp.sum((design @ b - y) ** 2), start))

    # Rounding decides whether the flat direction has a width, or is reported as improper.
    return call(0) if mended else first_advised(Advice.DROP_ONE, call)[1]


@case(Advice.PROPER_PRIOR)
def separated_data(mended):
    return il.fit(lambda x: -jax.nn.softplus(x) + bool(mended) * norm.logpdf(x, 0, 2.5), 0.5)


@case(Advice.LIGHTER_PRIOR)
def a_cauchy_prior_without_data(mended):
    return il.fit(norm.logpdf if mended else jax.scipy.stats.cauchy.logpdf, 0.5, chains=False)


@case(Advice.BOUND_ANGLE)
def an_unwrapped_angle(mended):
    def model():
        numpyro.sample("angle", dist.VonMises(1, 5))

    unwrapped = numpyro.handlers.reparam(model, {"angle": CircularReparam()})
    return il.fit_numpyro(model if mended else unwrapped)


@case(Advice.ORDER, is_slow=True)
def five_labels(mended):
    y = np.arange(1, 6)[:, None] + np.linspace(-0.15, 0.15, 20)

    def density(means):
        terms = jax.nn.logsumexp(norm.logpdf(y[..., None], means, 0.1), axis=-1)
        return terms.sum() + norm.logpdf(means, 0, 3).sum()

    return il.fit(density, y[:, 0], constraints=il.ordered if mended else None, chains=False)


@case(Advice.FIX_SIGN)
def free_signs(mended):
    def density(x):
        return norm.logpdf(x**2, 25 * np.arange(1, 8), 0.1).sum()

    return il.fit(density, np.ones(7), constraints=il.positive if mended else None, chains=False)


@case(Advice.FIX_ONE)
def a_product(mended):
    def density(p):
        return -50 * (p["a"] * p["b"] - 1) ** 2

    bounds = {"a": il.interval(0.4, 2)} if mended else None
    return il.fit(density, {"a": 0.5, "b": 0.5}, constraints=bounds, chains=False)


@case(Advice.NARROW_PRIOR)
def a_comb(mended):
    sd = 2 if mended else 60
    return il.fit(lambda x: 8 * jnp.cos(2 * x) + norm.logpdf(x, 0, sd), 0.5, chains=False)


@case(Advice.DECLARE_EDGE)
def a_gamma_density_without_its_bound(mended):
    def density(x):
        return jnp.where(x > 0, 2 * jnp.log(x) - x, -jnp.inf).sum()

    return il.fit(density, np.ones(12), constraints=il.positive if mended else None, chains=False)


def schools(is_centred=True):
    scale = numpyro.sample("scale", dist.LogNormal(0, 3))
    effects = numpyro.sample("effects", dist.Normal(0, scale if is_centred else 1).expand([20]))
    law = dist.Normal(effects if is_centred else scale * effects, 10)
    numpyro.sample("y", law, obs=np.sin(np.arange(20)))


@case(Advice.NAME_LATENT, is_slow=True)
def a_funnel(mended):
    latent = ["effects"] if mended else []
    return il.fit_numpyro(schools, latent=latent, chains=False)


@case(Advice.UNNAME_LATENT, is_slow=True)
def a_scale_among_the_latent_parameters(mended):
    def density(p):
        prior = norm.logpdf(p["effects"], 0, p["scale"]).sum() - p["scale"]
        return prior + norm.logpdf(np.linspace(-1, 1, 8), p["effects"]).sum()

    start, latent = {"effects": np.ones(8), "scale": 1.0}, ["effects"] + ["scale"] * (not mended)
    return il.fit(density, start, constraints={"scale": il.positive}, latent=latent, chains=False)


@case(Advice.NON_CENTRE, is_slow=True)
def a_funnel_beside_too_many_outer_parameters(mended):
    def model():
        schools(is_centred=not mended)
        for index in range(7):
            numpyro.sample(f"other {index}", dist.LogNormal().expand([15]))

    return il.fit_numpyro(model)


def in_a_valley(width, seed, is_centred=True, **options):
    def density(x):
        offset = (x[1] - jnp.sin(2 * x[0])) / width if is_centred else x[1]
        return norm.logpdf(x[0]) + norm.logpdf(offset)

    # Scouts would take points along so narrow a floor for modes.
    method = il.Laplace(max_components=1, num_scouts=0)
    return il.fit(density, PAIR, key=jax.random.key(seed), method=method, chains=True, **options)


@case(Advice.OTHER_FORM, is_slow=True)
def a_very_narrow_valley(mended):
    if mended:
        return in_a_valley(0.0003, 0, is_centred=False)
    return first_advised(Advice.OTHER_FORM, lambda seed: in_a_valley(0.0003, seed))[1]


@case(Advice.MORE_COMPONENTS)
def too_few_components(mended):
    method = il.RefinedIterLap(max_components=number_in(mended) if mended else 1)
    return il.fit(arc, PAIR, method=method, chains=False)


@case(Advice.CHAINS, is_slow=True)
def latent_parameters_with_links_that_the_start_hides(mended):
    def density(p):
        links = (p["z"][1:] - p["z"][:-1]) ** 2 * (p["z"][1:] > 20)
        return norm.logpdf(p["z"], 30).sum() + norm.logpdf(p["other"]) - 0.2 * links.sum()

    return il.fit(density, {"z": np.zeros(8), "other": 0}, latent=["z"], chains=bool(mended))


@case(Advice.RAISE_LIMIT)
def too_few_evaluations(mended):
    return il.fit(arc, PAIR, max_evaluations=100_000 if mended else 50)


@case(Advice.MORE_WORK, is_slow=True)
def a_narrow_valley(mended):
    seed, fit = first_advised(Advice.MORE_WORK, lambda seed: in_a_valley(0.0025, seed))
    return in_a_valley(0.0025, seed, max_evaluations=number_in(mended)) if mended else fit


def test_no_advice_lacks_a_case():
    assert set(CASES) == set(Advice)


@pytest.mark.parametrize(("advice", "call"), CASES.values(), ids=[one.name for one in CASES])
def test_following_it_gives_a_reliable_fit(advice, call, optimised):
    verdict = verdict_of(quietly(call, ""))
    assert advice.value.partition("{")[0] in verdict, verdict
    assert call(verdict[verdict.index(advice.value[:12]) :]).reliable


def test_a_collapsed_fit_prints_no_estimates():
    def model():
        effects = dist.Normal(0, numpyro.sample("scale", dist.HalfNormal())).expand([8])
        numpyro.sample("y", dist.Normal(numpyro.sample("effects", effects)), obs=np.zeros(8))

    summary = quietly(il.fit_numpyro, model, latent=(), chains=False).summary()
    assert "NOT RELIABLE" in summary and "effects[0]" not in summary


@pytest.mark.long
@pytest.mark.parametrize("name", REAL)
def test_real_models_get_no_advice_that_they_have_followed(name, hard_folder, optimised):
    posterior = hierarchical_models.load(hard_folder, name)
    assert_reliable_or_advised_anew(quietly(il.fit_numpyro, posterior.model, kwargs=posterior.data))
