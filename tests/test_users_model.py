"""The fit is of what the user's function gives now, on the same arguments; and it never changes.

All in float32. The reference is a conjugate regression, computed in NumPy's float64.
"""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from scipy import stats

import iterlap_jax as il
from tests.helpers import (
    KEY,
    assert_moments,
    assert_trees_close,
    finish,
    quietly,
    slow_when_compiled,
    start_python,
)

pytestmark = pytest.mark.usefixtures("lenient")
SECONDS = 1.7e9 + 5.0 * np.arange(30)
MILLISECONDS = 1_700_000_000_000 + 604_800_000 * np.arange(30)
LAPLACE = il.Laplace(num_scouts=0, diagnostic_draws=512)


def standardise(t):
    return (t - t.mean()) / t.std()


def regression(slope, t, y):
    return norm.logpdf(slope, 0, 5) + norm.logpdf(y, slope * jnp.asarray(standardise(t)), 0.1).sum()


def regression_model(t, y):
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    numpyro.sample("y", dist.Normal(slope * jnp.asarray(standardise(t)), 0.1), obs=y)


def assert_is_the_regression(fit, t, y):
    x = np.asarray(standardise(t))
    precision = 1 / 25 + x @ x / 0.01
    covariance = 25 * np.outer(x, x) + 0.01 * np.eye(len(x))
    assert fit.reliable
    assert fit.log_evidence == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(y), abs=0.01
    )
    assert_moments(fit.mixture.sample(KEY, 20_000), x @ y / 0.01 / precision, precision**-0.5, 0.03)


def centre(fit):
    return float(np.asarray(fit.mixture.means)[0, 0])


@pytest.mark.parametrize("t", [SECONDS, MILLISECONDS, pd.Series(np.arange(30.0))])
@slow_when_compiled
def test_data_reaches_the_function_as_it_was_given(t, jit):
    y = 2 * np.asarray(standardise(t))
    assert_is_the_regression(il.fit(regression, 0.0, args=(t, y), jit=jit), t, y)
    assert_is_the_regression(il.fit_numpyro(regression_model, args=(t,), kwargs={"y": y}), t, y)


@pytest.mark.slow
def test_so_it_does_for_monte_carlo_and_inside_jit():
    args = SECONDS, 2 * standardise(SECONDS)
    fit = jax.jit(lambda: il.fit(regression, 0.0, args=args, method=LAPLACE))()
    assert_is_the_regression(fit, *args)
    weighted = il.importance_sample(KEY, regression, fit, 2000, args=args)
    assert weighted.log_evidence == pytest.approx(float(fit.log_evidence), abs=0.03)
    start = il.blackjax_nuts_start(KEY, regression, fit, args=args)
    assert start.logdensity_fn(np.array([2.0])) == pytest.approx(
        float(regression(2.0, *args)), rel=1e-5
    )


def test_a_dict_keeps_its_order_and_the_function_cannot_change_the_data():
    def logdensity(x, data):
        first = next(iter(data.values()))
        first *= 2
        return norm.logpdf(x, first.sum())

    data = {"z": np.array([1.0, 2.0]), "a": np.zeros(2)}
    assert centre(il.fit(logdensity, 0.0, args=(data,))) == pytest.approx(6, abs=1e-3)
    assert data["z"].tolist() == [1, 2]


def test_a_sparse_car_prior_takes_a_numpy_matrix():
    def model(neighbours):
        numpyro.sample("field", dist.CAR(0.0, 0.5, 2.0, neighbours, is_sparse=True))

    neighbours = np.eye(4, k=1) + np.eye(4, k=-1)
    fit = il.fit_numpyro(model, args=(neighbours,))
    precision = 2 * (np.diag(neighbours.sum(axis=1)) - 0.5 * neighbours)
    np.testing.assert_allclose(fit.mixture.covariance(), np.linalg.inv(precision), atol=1e-3)
    assert fit.log_evidence == pytest.approx(0, abs=1e-3)


GROUPS = np.array([0, 2, 1, 2])


@pytest.mark.parametrize(
    ("count_groups", "data"),
    [
        (lambda g: len(jnp.zeros(g.max() + 1)), GROUPS),
        (lambda g: len(jnp.zeros(g.max() + 1)), jnp.asarray(GROUPS)),
        (lambda g: len(set(g)), GROUPS),
        (lambda table: table["group"].nunique(), pd.DataFrame({"group": GROUPS, "y": 0.5})),
        (lambda size: len(range(size)), 3),
    ],
)
def test_sizes_come_from_the_data(count_groups, data):
    def model(data):
        with numpyro.plate("groups", count_groups(data)):
            numpyro.sample("effect", dist.Normal(1, 2))

    assert_moments(il.fit_numpyro(model, args=(data,)).sample(KEY, 5000)["effect"], np.ones(3), 2)
    fit = il.fit(lambda x, data: norm.logpdf(x, count_groups(data)), 0.0, args=(data,))
    assert centre(fit) == pytest.approx(3, abs=1e-3)


def test_a_substituted_site_is_fitted_as_numpyros_samplers_do():
    model = numpyro.handlers.substitute(lambda: numpyro.sample("x", dist.Normal(1, 2)), {"x": 7.0})
    with pytest.warns(UserWarning, match="sites x are given values.*handlers.condition"):
        assert_moments(il.fit_numpyro(model).sample(KEY, 5000)["x"], 1, 2)


@pytest.mark.parametrize(
    ("logdensity", "data"),
    [
        (lambda x, a: norm.logpdf(a.dot(x[None]), 3 * a[:, 0]).sum(), np.ones((2, 1))),
        (lambda x, a: norm.logpdf(x, a.at[0].set(3)[0]), np.zeros(2)),
        (lambda x, a: norm.logpdf(x, a[(x < np.inf).astype(int)]), np.array([0, 3])),
        (lambda x, a: norm.logpdf(x * a, 3 * jnp.asarray(a)).sum(), pd.Series([1.0, 2.0])),
        (lambda x, a: norm.logpdf(x, a.astype(float)), 3),
    ],
)
def test_code_that_needs_jax_arrays_still_gets_them(logdensity, data):
    assert centre(il.fit(logdensity, 0.0, args=(data,))) == pytest.approx(3, abs=1e-3)


def test_only_the_arguments_that_need_it_are_converted():
    def logdensity(slope, t, y, ones):
        return regression(ones.dot(slope[None]), t, y)

    y = 2 * standardise(SECONDS)
    assert_is_the_regression(il.fit(logdensity, 0.0, args=(SECONDS, y, np.ones(1))), SECONDS, y)


def test_a_conversion_that_would_change_the_model_is_refused():
    def logdensity(slope, t):
        return standardise(t).dot(slope * jnp.arange(30.0)) - slope**2

    with pytest.raises(ValueError, match=r"args\[0\] has a column.*Enable x64"):
        il.fit(logdensity, 1.0, args=(SECONDS,))
    t = pd.Series(np.arange(30.0))
    expected = standardise(t).dot(t) / 2
    assert centre(il.fit(logdensity, 1.0, args=(t,))) == pytest.approx(expected, rel=1e-4)


def test_a_batch_names_an_argument_that_narrowing_harms():
    def fit(t):
        y = np.stack([2 * standardise(t)] * 2)
        args = {"t": np.stack([t, t]), "unused": np.stack([MILLISECONDS] * 2)}, y
        return il.fit_batch(
            lambda b, data, y: regression(b, data["t"], y), 0.0, args=args, method=LAPLACE
        )

    with pytest.raises(ValueError, match=r"args\[0\]\['t'\] has integers too large.*Enable x64"):
        fit(MILLISECONDS)
    with pytest.warns(UserWarning, match=r"args\[0\]\['t'\] has a column whose spread.*Enable x64"):
        quietly(fit, SECONDS)
    harmless = SECONDS - 1.7e9
    assert_is_the_regression(fit(harmless)[1], harmless, 2 * standardise(harmless))


class Holder:
    def __init__(self):
        self.data, self.shift = np.ones(3, np.float32), 0.0

    def logdensity(self, x):
        return norm.logpdf(self.data, x - self.shift).sum()


@slow_when_compiled
def test_data_changed_between_two_fits_is_seen_and_compiles_nothing(compilations, jit):
    holder = Holder()

    def fit():
        return centre(il.fit(holder.logdensity, 0.0, method=LAPLACE, jit=jit))

    found = [fit()]
    compilations.clear()
    holder.data += 1
    holder.shift = 0.5
    found.append(fit())
    holder.data = np.full(3, 7, np.float32)
    assert [*found, fit()] == pytest.approx([1, 2.5, 7.5], abs=1e-3)
    assert not compilations


def in_scan(value):
    return lambda x: jax.lax.scan(lambda total, _: (total - (x - value) ** 2, None), 0.0, length=2)[
        0
    ]


def in_while(value):
    def step(state):
        return state[0] + 1, state[1] - (state[2] - value) ** 2, state[2]

    return lambda x: jax.lax.while_loop(lambda state: state[0] < 2, step, (0, 0.0, x))[1]


def in_cond(value):
    return lambda x: jax.lax.cond(x > -50, lambda: -((x - value) ** 2), lambda: -(x**2))


def in_jit(value):
    values = np.full(2, value)
    return jax.jit(lambda x: -jnp.sum((x - values) ** 2))


@pytest.mark.parametrize("close_over", [in_scan, in_while, in_cond, in_jit])
def test_numbers_inside_control_flow_are_data_too(close_over, compilations):
    first = il.fit(close_over(1.5), 0.0)
    compilations.clear()
    second = il.fit(close_over(-4.0), 0.0)
    assert not compilations
    assert [centre(first), centre(second)] == pytest.approx([1.5, -4], abs=1e-3)


def in_custom_rule(value):
    values = np.full(2, value, np.float32)

    @jax.custom_vjp
    def logdensity(x):
        return -jnp.sum((x - values) ** 2)

    logdensity.defvjp(lambda x: (logdensity(x), x), lambda x, g: (-2 * g * jnp.sum(x - values),))
    return logdensity


def in_ode(value):
    drift = np.full(1, value, np.float32)
    return lambda x: -(odeint(lambda *_: -jnp.asarray(drift), x[None], jnp.arange(2.0))[1, 0] ** 2)


@pytest.mark.parametrize("close_over", [in_custom_rule, in_ode])
def test_data_in_a_derivative_rule_is_never_stale(close_over):
    found = [centre(il.fit(close_over(value), 0.0, method=LAPLACE)) for value in (1.5, -4.0)]
    assert found == pytest.approx([1.5, -4], abs=1e-3)


def bounded_model(settings):
    share = numpyro.sample("share", dist.Uniform(0, settings["high"]))
    numpyro.sample("part", dist.Uniform(0, share if settings["linked"] else 1.0))
    numpyro.deterministic("scaled", jnp.linalg.solve(settings["matrix"], share * jnp.ones(2)))


def bounded_fit(linked):
    settings = {"high": np.array(2.0, np.float32), "matrix": np.eye(2, dtype=np.float32) / 3}
    settings["linked"] = linked
    return quietly(il.fit_numpyro, lambda: bounded_model(settings), method=il.Laplace()), settings


@pytest.mark.parametrize("linked", [False, True])
def test_a_finished_fit_never_changes(linked):
    fit, settings = bounded_fit(linked)
    before = fit.sample(KEY, 100)
    settings["high"] += 5
    settings["matrix"] *= 2
    assert_trees_close(fit.sample(KEY, 100), before, rtol=0)
    later = jax.jit(functools.partial(fit.sample, num_samples=100))(KEY)
    assert_trees_close(later, before, atol=1e-4)
    assert before["share"].max() < 2
    np.testing.assert_allclose(before["scaled"][:, 0], 3 * before["share"], rtol=1e-5)


@pytest.mark.parametrize("linked", [False, True])
def test_copies_of_a_numpyro_fit_give_the_same_draws(linked):
    fit = bounded_fit(linked)[0]
    draws, unpickled = fit.sample(KEY, 100), pickle.loads(pickle.dumps(fit))
    for other in copy.deepcopy(fit), unpickled, pickle.loads(pickle.dumps(unpickled)):
        assert_trees_close(other.sample(KEY, 100), draws, rtol=0)
    position = {"share": 1.0, "part": 0.3}
    assert unpickled.log_prob(position) == pytest.approx(float(fit.log_prob(position)), rel=1e-5)
    keys = jax.random.split(KEY, 2)
    assert_trees_close(
        *(jax.vmap(lambda k, f=f: f.sample(k, 3))(keys) for f in (unpickled, fit)), atol=1e-5
    )


def test_a_pickled_fit_needs_no_model(tmp_path):
    fit = bounded_fit(True)[0]
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).summary())"
    assert finish(start_python("-c", code, tmp_path / "fit")) == fit.summary() + "\n"
