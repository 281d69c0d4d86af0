"""The model that is fitted is the one that was written, or the call is refused."""

import sysconfig

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax
from numpyro.contrib.control_flow import scan
from scipy import stats

import iterlap_jax as il
from iterlap_jax._model import widening
from iterlap_jax._model.audit import audited
from iterlap_jax._unstable.ranges import Analysis
from tests.helpers import KEY, assert_moments, assert_right, on_grid, quietly

pytestmark = pytest.mark.usefixtures("lenient")
VIEWS = np.array([5e9, 9e8, 4.7e9, 1.2e9], np.int64)
CLICKS = np.random.default_rng(0).poisson(2e-8 * VIEWS)


def centre(fit):
    assert np.all(fit.reliable), fit.summary()
    return np.asarray(fit.mixture.mean())[..., 0]


def clicks(views):
    rate = numpyro.sample("rate", dist.Gamma(2, 1e8))
    numpyro.sample("y", dist.Poisson(rate * views), obs=CLICKS)


def observed_views(views):
    numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.LogNormal(21))), obs=views)


def trials(views):
    numpyro.sample("y", dist.Binomial(views, numpyro.sample("p", dist.Beta(1, 1e7))), obs=CLICKS)


@pytest.mark.parametrize("model", [clicks, observed_views, trials])
def test_integers_past_32_bits_are_refused_by_name(model):
    with pytest.raises(ValueError, match=r"args\[0\].* too large for int32.*floats"):
        il.fit_numpyro(model, args=(VIEWS,))


def test_the_advice_for_them_gives_the_right_rate():
    fit = il.fit_numpyro(clicks, args=(VIEWS.astype(float),))
    assert_right(fit, -18.392, 2.008e-8, 1.3e-9, site="rate")


GIBIBYTES = np.array([4, 8]) * 2**30


@pytest.mark.parametrize(
    ("logdensity", "name"),
    [
        (lambda b: -jnp.sum((b * VIEWS - 1) ** 2), "VIEWS"),
        (lambda b: -jnp.sum((b * GIBIBYTES - 1) ** 2) - b**2, "GIBIBYTES"),
        (lambda b: -jnp.sum((b * (CLICKS * 10**8) - 1) ** 2), "An array"),
        (lambda b: -((b * (CLICKS * 10**7 + 1).sum() - 1) ** 2), "An array"),
    ],
)
def test_so_are_those_that_are_closed_over_or_computed_in_numpy(logdensity, name):
    with pytest.raises(ValueError, match=f"{name}.* too large for int32"):
        il.fit(logdensity, 0.0)


def test_large_integers_that_numpy_brings_down_are_harmless():
    def logdensity(b, views, population):
        return -((b - (views / 1e9).mean()) ** 2) / 2 - 0 * jnp.sum(b * population)

    assert centre(il.fit(logdensity, 0.0, args=(VIEWS, VIEWS // 4))) == pytest.approx(2.95, 1e-3)


@pytest.mark.parametrize(
    "total",
    [
        jnp.sum,
        lambda n: jnp.cumsum(n)[-1],
        lambda n: jnp.dot(n, n),
        lambda n: (jnp.asarray(n) * 50)[0],
    ],
)
def test_arithmetic_that_overflows_in_jax_is_refused(total):
    with pytest.raises(ValueError, match=r"args\[0\] gives a number too large for int32"):
        il.fit(lambda b, n: -((b - total(n) / 1e9) ** 2), 0.0, args=(np.full(50, 10**8),))


@pytest.mark.parametrize("total", [jnp.sum, lambda n: (n * jnp.ones(2, int)).mean()])
def test_so_it_is_for_unsigned_integers(total):
    counts = np.array([3e9, 2e9], np.uint32)
    with pytest.raises(ValueError, match=r"args\[0\] gives a number too large for u?int32"):
        il.fit(lambda b, n: -((b - total(n) / 1e9) ** 2), 0.0, args=(counts,))


def test_random_numbers_may_wrap_around():
    def chosen():
        return jax.random.randint(jax.random.PRNGKey(-1), (5,), -7, 10).mean()

    fit = il.fit(lambda b: -((b - chosen()) ** 2), 0.0)
    assert centre(fit) == pytest.approx(float(chosen()), abs=1e-3)


STEP = np.array([0.0] * 6 + [3, 1, 1, 1])


def counter(b):
    def step(tenths, y):
        return tenths + 1, -((y - b * (tenths / 10 >= 0.6)) ** 2) / 2

    return lax.scan(step, 0.0, STEP)[1].sum()


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda b: -jnp.sum((STEP - b * (jnp.arange(10) / 10 >= 0.6)) ** 2) / 2,
        lambda b: -jnp.sum((STEP - b * (jnp.floor(jnp.arange(10.0) / 10 / 0.6))) ** 2) / 2,
        counter,
    ],
)
def test_widening_changes_no_comparison(logdensity):
    assert centre(il.fit(logdensity, 0.0)) == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("is_batch", [False, True])
def test_more_digits_are_no_other_model(is_batch):
    def logdensity(b, days, y):
        return -50 * jnp.sum((y - b[0] - b[1] * (days - days.mean()) / days.std()) ** 2)

    # In float32 the mean of these Julian dates is off by enough to move the intercept by an sd.
    random = np.random.default_rng(0)
    days = 2458000 + random.integers(400, size=400) / 4
    scores = (days - days.mean()) / days.std()
    y = scores + random.normal(0, 0.1, 400)
    if is_batch:
        fit = il.fit_batch(logdensity, np.zeros(2), args=(days[None], y[None]))[0]
    else:
        fit = il.fit(logdensity, np.zeros(2), args=(jnp.asarray(days), y))
    np.testing.assert_allclose(fit.mixture.mean(), [y.mean(), (scores * y).mean()], atol=1e-4)


def test_the_limits_and_stand_ins_of_common_densities_need_no_guard():
    def logdensity(x):
        labels = dist.Categorical(jax.nn.softmax(x))
        mixture = dist.MixtureSameFamily(labels, dist.Normal(x, 1)).log_prob(STEP)
        return mixture.sum() + dist.Bernoulli(logits=x[0]).log_prob(STEP > 0).sum()

    guarded, as_written = audited(logdensity, np.ones(2, np.float32), dict)
    assert guarded is as_written


def test_a_matrix_exponential_needs_none_either():
    def logdensity(rate):
        return jax.scipy.linalg.expm(rate * jnp.array([[-1.0, 1], [0, 0]]))[0, 1]

    analysis = Analysis(jax.make_jaxpr(logdensity)(1.0))
    products = [x for x in analysis.visits if x.equation.primitive.name == "dot_general"]
    assert products and not any(x.result.has_poles for x in products)


@pytest.mark.parametrize("upper", [np.inf, np.array([np.inf, np.inf])], ids=["number", "array"])
def test_an_infinite_limit_has_a_gradient_of_zero(upper):
    def logdensity(x):
        return -(x**2) / 2 + jnp.log(jax.scipy.stats.norm.cdf(upper / jnp.exp(x))).sum()

    assert_right(il.fit(logdensity, 0.5), np.log(2 * np.pi) / 2, 0, 1)


def test_the_oracle_catches_a_rewrite_that_does_and_the_fit_goes_without_it(monkeypatch):
    monkeypatch.setattr(widening, "_is_fixed", lambda _: False)

    def logdensity(b, y):
        return -jnp.sum((y - b * (jnp.arange(len(y)) / 10 >= 0.6)) ** 2) / 2

    y = np.append(STEP, 1.5)
    fit = quietly(il.fit, logdensity, 0.0, args=(y,))
    assert_moments(fit.sample(KEY, 4000), 1.5, 5**-0.5)
    with pytest.raises(ValueError, match="Member 0 cannot be fitted in a batch"):
        il.fit_batch(logdensity, 0.0, args=(np.stack([y, y]),))
    with pytest.raises(ValueError, match=r"datasets\['a'\] cannot be fitted in a batch"):
        il.fit_each(logdensity, {"a": {"y": y}}, position=0.0)


@pytest.mark.parametrize(
    ("x", "choose"),
    [
        (np.arange(10), lambda x: x / 10 >= 0.6),
        (np.arange(10) * 0.1, lambda x: x > 0.6),
        (np.arange(10) / 10, lambda x: jnp.arange(10)[(x * 10).astype(int)] >= 6),
        (np.arange(23, 33) / 100, lambda x: (x * 100).astype(int) % 23 >= 6),
    ],
)
def test_members_of_fit_each_compare_as_numpy_does(x, choose):
    def logdensity(b, x, y):
        return -jnp.sum((y - b * choose(x)) ** 2) / 2

    fits = il.fit_each(logdensity, [{"x": x.copy(), "y": STEP + k} for k in (0, 1)], position=0.0)
    expected = STEP[np.asarray(choose(x))].mean()
    np.testing.assert_allclose(centre(fits), [expected, expected + 1], atol=1e-2)


def counts_per_volume(c, k, y):
    rate = 10**c * (1 / 10**k)
    return jnp.sum(y * jnp.log(rate) - rate)


@pytest.mark.parametrize(
    ("logdensity", "datasets", "expected"),
    [
        (
            counts_per_volume,
            [{"k": np.array([k, k]), "y": np.array([98, 103])} for k in (10, 3)],
            [12.0, 5.0],
        ),
        (lambda c, k: -((c - 2**-k) ** 2), [{"k": 1}, {"k": 2}], [0.5, 0.25]),
        (
            lambda c, x: -((c - x.cumsum()[-1] / 100) ** 2),
            [{"x": np.ones(200, np.int8)}, {"x": np.zeros(200, np.int8)}],
            [2, 0],
        ),
    ],
)
def test_their_integer_arithmetic_is_that_of_a_single_fit(logdensity, datasets, expected):
    np.testing.assert_allclose(
        centre(il.fit_each(logdensity, datasets, position=8.0)), expected, atol=0.01
    )


def standardised(x, y):
    b = numpyro.sample("b", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(b * (x - x.mean()) / x.std(), 0.01), obs=y)


X, Y = pd.Series([1.0, 2, 3]), pd.Series([-1.0, 0, 1])


def test_pandas_keeps_its_meaning():
    assert centre(il.fit_numpyro(standardised, args=(X, Y))) == pytest.approx(1, abs=1e-3)
    fits = il.fit_each(standardised, [{"x": X, "y": Y}, {"x": 3 * X, "y": 2 * Y}])
    np.testing.assert_allclose(centre(fits), [1, 2], atol=1e-3)


GAPPY = pd.Series([4.0, np.nan, 2.0], [7, 1, 0])
TABLE = pd.DataFrame({"u": [1.0, 2, 6], "v": [0.0, 5, 1]})


@pytest.mark.parametrize(
    ("data", "value"),
    [
        (GAPPY, lambda x: x.sum()),
        (GAPPY, lambda x: np.log(2 * x).var()),
        (GAPPY, lambda x: x[0]),
        (TABLE, lambda x: (x - x.mean()).std()["u"]),
        (TABLE, lambda x: x["v"].shift(1).mean()),
    ],
)
def test_so_it_does_in_sums_labels_and_tables(data, value):
    def model(data, y):
        b = numpyro.sample("b", dist.Normal(0, 1000))
        numpyro.sample("y", dist.Normal(b - value(data), 0.1), obs=y)

    fit = il.fit_numpyro(model, args=(data, Y))
    assert centre(fit) == pytest.approx(value(data), abs=1e-3)


@pytest.mark.parametrize("mean", [lambda b, x, z: b * (x + z), lambda b, x, z: b * x + b * z])
def test_rows_that_pandas_would_align_are_refused(mean):
    def model(x, z, y):
        b = numpyro.sample("b", dist.Normal())
        numpyro.sample("y", dist.Normal(mean(b, x, z)), obs=y)

    with pytest.raises(ValueError, match="by label, and JAX by place"):
        il.fit_numpyro(model, args=(X, X[::-1], Y))


FROM_ONE = np.array([1, 2, 3, 3])
ROWS = np.array([0.5, 1.0, 2.0, 3.0])


def by_group(effects, group):
    return -jnp.sum((ROWS - effects[group]) ** 2) - effects @ effects


def in_a_scan(effects, group):
    def step(total, row):
        return total - (row[0] - effects[row[1]]) ** 2, None

    return lax.scan(step, -effects @ effects, (ROWS, group))[0]


def of_data(effects, group):
    return -jnp.sum((ROWS[:3] * effects)[group] ** 2) - effects @ effects


def by_sums(effects, group):
    return -jnp.sum((jax.ops.segment_sum(ROWS, group, 3) - effects) ** 2)


def by_maxima(effects, group):
    return -jnp.sum((jnp.zeros(3).at[group].max(ROWS) - effects) ** 2)


def under_vmap(effects, group):
    return -jnp.sum(jax.vmap(lambda y, at: (y - effects[at]) ** 2)(ROWS, group)) - effects @ effects


CONSTANTS = jnp.array([1.0, 2, 4])


def of_a_constant_in_a_loop(effects, group):
    return -jnp.sum((lax.map(lambda at: CONSTANTS[at], group).sum() - effects) ** 2)


@pytest.mark.parametrize(
    "logdensity",
    [by_group, in_a_scan, of_data, by_sums, by_maxima, under_vmap, of_a_constant_in_a_loop],
)
def test_an_index_out_of_range_is_refused(logdensity):
    message = rf"index from args\[0\] is out of range for an axis of 3 .*{__name__[6:]}\.py"
    with pytest.raises(ValueError, match=message):
        il.fit(logdensity, np.zeros(3), args=(FROM_ONE,))


@pytest.mark.parametrize("values", [np.arange(3), np.arange(3.0)])
def test_so_it_is_in_take(values):
    with pytest.raises(ValueError, match=r"index .*out of range"):
        il.fit(lambda b: -((jnp.take(values, FROM_ONE).mean() - b) ** 2), 0.0)


@pytest.mark.parametrize("folder", [".", sysconfig.get_path("purelib")], ids=["own", "installed"])
def test_so_it_is_for_a_counter_without_a_bound(folder):
    def logdensity(x):
        def step(state):
            return state[0] + 1, state[1] - x[state[0]] ** 2

        step.__code__ = step.__code__.replace(co_filename=f"{folder}/model.py")
        return lax.while_loop(lambda state: state[0] <= 3, step, (1, -x @ x))[1]

    with pytest.raises(ValueError, match="out of range"):
        il.fit(logdensity, np.zeros(3))


def test_so_it_is_in_numpy_data_and_in_numpyro():
    with pytest.raises(ValueError, match=r"args\[1\] is out of range"):
        il.fit(lambda b, x, row: -jnp.sum((b - x[row]) ** 2), 0.0, args=(ROWS[:3], FROM_ONE))

    def model(group, new):
        effects = numpyro.sample("effects", dist.Normal().expand([3]))
        numpyro.deterministic("predicted", effects[new])

        def step(_, row):
            return None, numpyro.sample("y", dist.Normal(effects[row[0]]), obs=row[1])

        scan(step, None, (group, ROWS))

    for args in (FROM_ONE, FROM_ONE - 1), (FROM_ONE - 1, FROM_ONE):
        with pytest.raises(
            ValueError, match=rf"args\[{int(args[1] is FROM_ONE)}\] is out of range"
        ):
            il.fit_numpyro(model, args=args)


def test_in_a_batch_it_fails_its_member():
    datasets = {"from 0": {"group": FROM_ONE - 1}, "from 1": {"group": FROM_ONE}}
    fits = quietly(il.fit_each, by_group, datasets, position=np.zeros(3))
    assert fits.reliable.tolist() == [True, False] and fits.status[1] == il.Status.BAD_DATA
    assert "out of range" in " ".join(fits.summary().split())
    with pytest.raises(ValueError, match=r"args\[0\] is out of range.*member 1"):
        il.fit_batch(by_group, np.zeros(3), args=(np.stack([FROM_ONE - 1, FROM_ONE]),))


@pytest.mark.slow
def test_under_jit_it_sets_the_status():
    fit = jax.jit(lambda x: il.fit(by_group, np.zeros(3), args=(x,), method=il.Laplace()))
    assert fit(FROM_ONE - 1).reliable
    failed = fit(FROM_ONE)
    assert failed.status == il.Status.BAD_DATA and not failed.reliable
    assert np.isnan(failed.log_evidence) and np.isnan(failed.sample(KEY, 2)).all()


@pytest.mark.parametrize(
    "read",
    [
        lambda x: x.at[FROM_ONE].get(mode="clip"),
        lambda x: lax.map(lambda at: x.at[at].get(mode="clip"), FROM_ONE),
        lambda x: jax.vmap(lambda at: x.at[at].get(mode="clip"))(FROM_ONE),
        lambda x: lax.map(lambda at: lax.dynamic_index_in_dim(x, at, 0, False), FROM_ONE),
        lambda x: jax.vmap(lambda at: lax.dynamic_index_in_dim(x, at, 0, False))(FROM_ONE),
        lambda x: jnp.take(x, FROM_ONE, mode="clip"),
        lambda x: x[0] * jnp.take(np.arange(3), FROM_ONE, fill_value=0),
        lambda x: jnp.zeros(3).at[FROM_ONE].add(x[0], mode="drop"),
        lambda x: jax.ops.segment_sum(x, np.array([0, 1, 2]), 2),
        lambda x: jnp.where(FROM_ONE < 3, x[FROM_ONE], 0),
        lambda x: (FROM_ONE < 3) * x[FROM_ONE],
    ],
)
def test_a_named_mode_or_an_unused_entry_is_accepted(read):
    fit = il.fit(lambda x: -jnp.sum((read(x) - 1) ** 2) - x @ x, np.zeros(3), method=il.Laplace())
    assert fit.reliable


DOSES = np.repeat([0, 0.3, 1, 3, 10, 30], 5)
RESPONSES = 1 - 1 / (1 + (DOSES / 2) ** 1.05) + np.random.default_rng(0).normal(0, 0.08, 30)


def hill(dose, y, curve=lambda dose, ec50, slope: 1 - 1 / (1 + (dose / ec50) ** slope)):
    ec50 = numpyro.sample("ec50", dist.LogNormal(1, 1))
    slope = numpyro.sample("slope", dist.LogNormal(0, 0.5))
    numpyro.sample("y", dist.Normal(curve(dose, ec50, slope), 0.08), obs=y)


def assert_is_the_hill_curve(fit):
    assert_right(fit, 34.873, 2.190, 0.192, site="ec50")
    assert_moments(fit.sample(KEY, 20_000)["slope"], 1.150, 0.115)


@pytest.mark.parametrize(
    "curve",
    [
        hill.__defaults__[0],
        lambda dose, ec50, slope: dose**slope / (ec50**slope + dose**slope),
        lambda dose, ec50, slope: 1 / (1 + (ec50 / dose) ** slope),
        lambda dose, ec50, slope: jax.nn.sigmoid(slope * (jnp.log(dose) - jnp.log(ec50))),
    ],
)
def test_a_power_of_an_exact_zero_has_gradient_zero(curve):
    assert_is_the_hill_curve(il.fit_numpyro(hill, args=(DOSES, RESPONSES, curve)))


def test_so_it_has_in_a_batch():
    datasets = [{"dose": DOSES[:size], "y": RESPONSES[:size]} for size in (30, 24)]
    fits = il.fit_each(hill, datasets)
    assert fits.reliable.all() and fits.diagnostics.num_evaluations.max() < 20_000
    assert_is_the_hill_curve(fits[0])


EXPOSURE = np.array([0.0, 1, 2])


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda rate, t: dist.Poisson(rate * t, validate_args=False).log_prob(np.array([0, 1, 3])),
        lambda rate, t: jnp.where(t > 0, np.array([0, 1, 3]) * jnp.log(rate * t), 0) - rate * t,
        lambda rate, t: (
            jnp.where(t > 0, np.array([0, 1, 3]) * jnp.log(t[:, None] @ rate[None]), 0)
            - jnp.sqrt(rate * t) ** 2
        ),
    ],
)
@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_rate_of_exactly_zero(likelihood, is_traced):
    def fit(t):
        def logdensity(rate, t):
            return jnp.log(rate) - rate + likelihood(rate, t).sum()

        return il.fit(logdensity, 1.0, args=(t,), constraints=il.positive)

    found = (jax.jit(fit) if is_traced else fit)(EXPOSURE)
    assert found.reliable
    assert_moments(found.sample(KEY, 20_000), 1.5, 0.612)


def test_nan_in_rows_that_are_masked_out_is_harmless():
    x, y = np.array([[1.0], [np.nan], [1.0]]), np.array([1.0, np.nan, 2.0])

    def logdensity(b):
        return jnp.where(np.isnan(y), 0, -((y - x @ b) ** 2) / 2).sum()

    assert_right(il.fit(logdensity, np.zeros(1)), np.log(np.pi) / 2 - 0.25, 1.5, 0.5**0.5)


def test_a_scaled_latent_site():
    def model():
        with numpyro.handlers.scale(scale=jnp.asarray([1.0, 4.0])):
            numpyro.sample("x", dist.Normal().expand([2]))

    fit = il.fit_numpyro(model)
    assert fit.reliable and "improper" in fit.summary()
    assert_moments(fit.sample(KEY, 20_000)["x"], 0, np.array([1, 0.5]))


def test_a_bound_that_a_scan_takes_from_its_data():
    def model(highs):
        def step(_, high):
            with numpyro.plate("entries", 3):
                return None, numpyro.sample("x", dist.TruncatedNormal(jnp.zeros(3), 1, high=high))

        scan(step, None, highs)

    highs = np.array([0.5, 1.5])
    fit, truth = il.fit_numpyro(model, args=(highs,)), stats.truncnorm(-np.inf, highs[:, None])
    assert_right(fit, 0, truth.mean(), truth.std(), site="x")


def test_padding_takes_no_step_that_the_data_would_not():
    def logdensity(b, out):
        def step(left, taken):
            return left - taken, jnp.sqrt(b * (left - taken))

        roots = lax.scan(step, 10.0, out)[1]
        return -b - jnp.sum((roots - 2) ** 2) / 2

    outs = np.full(3, 3.0), np.full(4, 2.2)
    fits = il.fit_each(logdensity, [{"out": x} for x in outs], position=1, constraints=il.positive)
    grid = np.linspace(1e-4, 15, 20_000)
    for fit, out in zip(fits, outs, strict=True):
        roots = np.sqrt(grid[:, None] * (10 - out.cumsum()))
        assert_right(fit, *on_grid(-grid - ((roots - 2) ** 2).sum(axis=1) / 2, grid))
