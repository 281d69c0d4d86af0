"""A NumPyro model means here what it means there, or is refused by name."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats
from threadpoolctl import threadpool_info

import iterlap_jax as il
from iterlap_jax._adapters.numpyro_model import trace_model
from iterlap_jax._model.arguments import Call
from tests.helpers import KEY, assert_moments, assert_right, on_grid
from tests.hierarchies import MANY_SCORES, funnel_model

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_support_that_moves_with_a_summed_out_site_is_refused():
    def model():
        x = numpyro.sample("x", dist.Uniform(0, 1 + 9 * numpyro.sample("z", dist.Bernoulli(0.5))))
        numpyro.sample("y", dist.Normal(x), obs=2.0)

    with pytest.raises(ValueError, match="support of site 'x' depends on a discrete site"):
        il.fit_numpyro(model)


@pytest.mark.parametrize("reverse", [False, True])
def test_bounds_that_change_along_a_scan(reverse):
    lows = np.array([0, 0.5, 3])

    def step(_, low):
        return None, numpyro.sample("x", dist.TruncatedNormal(jnp.zeros(2), 1, low=low))

    fit = il.fit_numpyro(lambda: scan(step, None, lows, reverse=reverse))
    exact = stats.truncnorm(lows[:, None], np.inf)
    assert_right(fit, 0, exact.mean(), exact.std(), "x")


def test_a_reverse_scan_keeps_the_order_of_the_data():
    def step(_, y):
        x = numpyro.sample("x", dist.Normal(0, 10))
        numpyro.deterministic("gap", x - y)
        return None, numpyro.sample("y", dist.Normal(x, 0.1), obs=y)

    draws = il.fit_numpyro(lambda: scan(step, None, np.arange(4.0), reverse=True)).sample(KEY, 4000)
    assert_moments(draws["x"], np.arange(4), 0.1)
    assert_moments(draws["gap"], 0, 0.1)


@pytest.mark.parametrize(
    ("wrap", "is_improper"),
    [
        (lambda: numpyro.handlers.mask(mask=np.zeros(2, bool)), True),
        (lambda: numpyro.handlers.mask(mask=jnp.arange(2) > 0), True),
        (lambda: numpyro.handlers.mask(mask=jnp.ones(2, bool)), False),
        (lambda: numpyro.handlers.scale(scale=0.5), True),
    ],
)
def test_a_prior_that_is_masked_or_scaled_is_named(wrap, is_improper):
    def model():
        with wrap():
            x = numpyro.sample("x", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Normal(x), obs=np.ones(2))

    assert trace_model(Call(model, ()))[0].improper == ("x",) * is_improper


def test_the_default_reparametrisation():
    def model():
        with numpyro.handlers.reparam(config={"x": LocScaleReparam()}):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(1, 2))), obs=6.0)

    assert_right(il.fit_numpyro(model), stats.norm.logpdf(6, 1, 5**0.5), 5, 0.8**0.5, "x")


def bounded_by_data():
    x = numpyro.sample("x", dist.LogNormal())
    numpyro.sample("y", dist.Uniform(0, x), obs=jnp.array([0.3, 0.9, 1]))


def test_no_draw_has_zero_density(tmp_path):
    fit, grid = il.fit_numpyro(bounded_by_data), np.arange(1.0005, 60, 0.001)
    assert_right(fit, *on_grid(stats.lognorm.logpdf(grid, 1) - 3 * np.log(grid), grid), "x")
    il.save(tmp_path / "fit.npz", fit)
    draws = jax.jit(lambda fit: fit.sample(KEY, 100_000))(il.load(tmp_path / "fit.npz"))["x"]
    assert fit.drawn_by == "mixture" and draws.min() >= 1 and fit.diagnostics.outside_mass == 0
    assert np.isfinite(il.to_arviz(KEY, fit).log_likelihood["y"]).all()


@pytest.mark.slow
def test_under_jit_such_draws_cannot_be_avoided_and_are_flagged():
    fit = jax.jit(lambda key: il.fit_numpyro(bounded_by_data, key=key))(KEY)
    assert not fit.reliable and "hard edge in x" in " ".join(fit.summary().split())
    share = (fit.sample(KEY, 100_000)["x"] < 1).mean()
    assert fit.diagnostics.outside_mass == pytest.approx(float(share), rel=0.3)


def test_fits_on_four_threads_are_the_serial_ones():
    def fit(row):
        return float(il.fit_numpyro(funnel_model, args=(MANY_SCORES[8 * row :][:8],)).log_evidence)

    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fit, range(4)))
    assert together == list(map(fit, range(4)))
    assert threadpool_info()[: len(before)] == before


def fit_named(name):
    def model():
        numpyro.sample(name, dist.Normal())
        numpyro.sample("z", dist.Normal().expand([2]))

    return il.fit_numpyro(model)


@pytest.mark.parametrize("name", ["chain", "draw", "z_dim_0", "a/b"])
def test_a_name_that_arviz_cannot_hold_is_refused(name):
    try:
        assert name in il.to_arviz(KEY, fit_named(name), 10).posterior.data_vars
    except ValueError as error:
        assert "ArviZ cannot hold" in str(error) and repr(name) in str(error)


def test_names_stay_text():
    figure = Figure()
    il.plot.corner(fit_named("cost_$_in_$"), axes=figure.subplots(3, 3))
    figure.draw_without_rendering()
    assert figure.axes[6].get_xlabel() == "cost_$_in_$"
    assert fit_named("a\nb").summary().split("\n\n")[1].splitlines()[1].startswith(r"a\nb ")
