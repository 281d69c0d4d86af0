"""Kinds of input that break approximate inference, for the default mixture, on both paths.

Right means log Z within 0.05, means within 0.1 sd and sds within 10%, and `reliable`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm, poisson
from jax.scipy.stats import t as student
from scipy import stats

import iterlap_jax as il
from tests.helpers import KEY, SLOW_WHEN_COMPILED, assert_moments, assert_right, one_of, quietly


@pytest.fixture(params=SLOW_WHEN_COMPILED)
def jit(request):
    """Each of these programs holds many targets, and is slow to compile."""
    return request.param


def two_modes(x):
    return jnp.logaddexp(
        math.log(0.3) + norm.logpdf(x, -4, 1), math.log(0.7) + norm.logpdf(x, 4, 0.5)
    )


LINE, ON_LINE = one_of(
    exact=lambda x: 7 - x**2 / 2,
    flat_top=lambda x: -(x**4),
    double_well=lambda x: -((x**2 - 1) ** 2),
    kink=lambda x: -jnp.abs(x),
    two_modes=two_modes,
    huge=lambda x: two_modes(x) + 1500,
    tiny=lambda x: two_modes(x) - 1500,
    far_from_prior=lambda x: norm.logpdf(x, 0, 2) + poisson.logpmf(183.0, jnp.exp(0.6 + x)),
    gamma=lambda x: 2 * jnp.log(x) - x,
    large_sum=lambda x: -5e5 * (1 + (x - 1) ** 2),
    larger_sum=lambda x: -5e6 * (1 + (x - 1) ** 2),
    student=lambda x: student.logpdf(x, 3.0),
    cauchy=lambda x: student.logpdf(x, 1.0),
    slab=lambda x: jnp.logaddexp(
        math.log(0.7) + norm.logpdf(x), math.log(0.3) + norm.logpdf(x, 0, 30)
    ),
    comb=lambda x: 8 * jnp.cos(2 * x) - x**2 / 800,
    rising=lambda x: x,
    levelling=lambda x: -jax.nn.softplus(x),
    spike=lambda x: -0.9 * jnp.log(jnp.abs(x)) - x**2,
)
TIMES = 1e5 + np.arange(-10.0, 11.0)
PLANE, ON_PLANE = one_of(
    zero_at_start=lambda x: 2 - x @ x,
    valley=lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2,
    disc=lambda x: jnp.where(x @ x < 1, -x @ x / 2, -jnp.inf),
    collinear=lambda x: -0.5 * jnp.sum((x[0] + x[1] * jnp.asarray(TIMES, x.dtype)) ** 2),
    unidentified=lambda x: -0.5 * (x[0] + x[1]) ** 2,
    mild_funnel=lambda x: norm.logpdf(x[0], 0, 1) + norm.logpdf(x[1], 0, jnp.exp(x[0] / 2)),
    funnel=lambda x: norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1], 0, jnp.exp(x[0] / 2)),
    ring=lambda x: -0.5 * ((jnp.sqrt(x @ x) - 3) / 0.5) ** 2,
)


def centred_hierarchy(x):
    log_scale, effects = x[0], x[1:]
    scale = jnp.exp(log_scale)
    prior = math.log(2) + norm.logpdf(scale) + log_scale + norm.logpdf(effects, 0, scale).sum()
    return prior + norm.logpdf(0, effects).sum()


SPACE, IN_SPACE = one_of(
    gaussian=lambda x: -x @ x / 2,
    funnel=lambda x: norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum(),
    centred_hierarchy=centred_hierarchy,
)
SHAPES = {"a": (), "b": (1,), "c": (2,), "d": (2, 3)}


def in_space(jit, name, start, scales=1.0, key=None):
    def logdensity(position, index, scales):
        return SPACE(ravel_pytree(position | {"d": position["d"] / scales})[0], index)

    position = {name: np.full(shape, start, float) for name, shape in SHAPES.items()}
    args = IN_SPACE[name], np.full(SHAPES["d"], scales)
    return il.fit(logdensity, position, args=args, key=key, jit=jit, chains=False)


def on_line(jit, name, start, other=None, key=None):
    starts = np.array([start if other is None else other], float)
    return il.fit(LINE, start, args=(ON_LINE[name],), starts=starts, key=key, jit=jit, chains=False)


def on_plane(jit, name, start, key=None, chains=False):
    return il.fit(PLANE, start, args=(ON_PLANE[name],), key=key, jit=jit, chains=chains)


def test_exact_fit_has_one_component_and_equal_weights(jit):
    fit = on_line(jit, "exact", 1)
    assert_right(fit, 7.918939, 0, 1)
    assert fit.mixture.num_components == 1 and fit.history.num_rounds == 1
    assert fit.status == il.Status.CONVERGED
    assert fit.diagnostics.pareto_k < 0.5 and fit.diagnostics.relative_ess > 0.999


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "start", "log_z", "mean", "variance"),
    [
        ("flat_top", 0, 0.594875, 0, 0.337989),
        ("flat_top", 1, 0.594875, 0, 0.337989),
        ("double_well", 0, 0.679926, 0, 0.832745),
        ("kink", 1.3, 0.693147, 0, 2),
        ("kink", 0, 0.693147, 0, 2),
        ("two_modes", -4, 0, 1.6, 13.915),
        ("two_modes", 4, 0, 1.6, 13.915),
        ("far_from_prior", 0, -9.471394, 4.6004, 0.005507),
    ],
)
def test_awkward_shapes_on_the_line(name, start, log_z, mean, variance, seed, jit):
    assert_right(on_line(jit, name, start, key=jax.random.key(seed)), log_z, mean, variance**0.5)


@pytest.mark.parametrize(("name", "log_z"), [("two_modes", 0), ("huge", 1500), ("tiny", -1500)])
def test_underflow_and_overflow_change_only_the_evidence(name, log_z, jit):
    fit = on_line(jit, name, -4, 4)
    assert_right(fit, log_z, 1.6, 13.915**0.5)
    assert np.mean(fit.sample(KEY, 50_000) > 0) == pytest.approx(0.7, abs=0.01)


def test_one_bad_start_is_reported_and_skipped(jit):
    fit = on_line(jit, "gamma", -1, 1)
    assert_right(fit, 0.693147, 3, 3**0.5)
    assert fit.diagnostics.num_bad_starts == 1
    assert "Skipped 1 start" in " ".join(fit.summary().split())


def test_large_sum_in_float32(jit):
    fit = on_line(jit, "large_sum", 0)
    assert fit.reliable
    assert_moments(fit.sample(KEY, 50_000), 1, 1e-3)


def test_a_sum_too_large_for_float32_has_an_evidence_as_rough_as_that_type(jit):
    fit = on_line(jit, "larger_sum", 0)
    assert fit.reliable and 0.1 < fit.log_evidence_error < 1
    assert abs(float(fit.log_evidence) + 5e6 - 0.5 * np.log(2e-7 * np.pi)) < fit.log_evidence_error
    assert_moments(fit.sample(KEY, 50_000), 1, 1e-7**0.5)


def assert_student_quantiles(fit, df):
    quantiles = np.quantile(fit.sample(KEY, 50_000), [0.05, 0.95])
    np.testing.assert_allclose(quantiles, stats.t.ppf([0.05, 0.95], df), rtol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails(seed, jit):
    fit = on_line(jit, "student", 0, key=jax.random.key(seed))
    assert_right(fit, 0)
    assert_student_quantiles(fit, 3)


@pytest.mark.parametrize("seed", range(3))
def test_tails_without_moments(seed, jit):
    with pytest.warns(il.UnreliableFitWarning, match="the tails of x reach far"):
        fit = on_line(jit, "cauchy", 0, key=jax.random.key(seed))
    assert abs(fit.log_evidence) < 0.05
    assert_student_quantiles(fit, 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_slab_under_a_spike_is_not_an_endless_tail(seed, jit):
    fit = on_line(jit, "slab", 0.1, key=jax.random.key(seed))
    assert_right(fit, 0, 0, math.sqrt(0.7 + 0.3 * 30**2))


@pytest.mark.parametrize("name", ["rising", "levelling", "comb", "spike"])
def test_improper_singular_or_endless_targets_are_flagged(name, jit):
    with pytest.warns(il.UnreliableFitWarning) as caught:
        fit = on_line(jit, name, 0.5)
    assert not fit.reliable and len(caught) == 1


@pytest.mark.slow
def test_objective_zero_at_the_start(jit):
    assert_right(on_plane(jit, "zero_at_start", [1, 1]), 3.144730, 0, 0.5**0.5)


@pytest.mark.parametrize("seed", range(3))
def test_narrow_valley(seed, jit):
    fit = on_plane(jit, "valley", [-1.2, 1], jax.random.key(seed))
    assert_right(fit, -1.157855, [1, 1.5], np.sqrt([0.5, 2.505]))


def test_minus_infinity_outside_a_region(jit):
    assert_right(on_plane(jit, "disc", [0.1, 0.1]), 0.905125, 0, 0.47879)
    with pytest.raises(ValueError, match="no start has a finite log density"):
        on_plane(jit, "disc", [2, 2])


@pytest.mark.slow
def test_a_ring_of_modes(jit):
    fit = on_plane(jit, "ring", [1, 0])
    assert_right(fit, math.log(3 * math.pi * math.sqrt(2 * math.pi)), 0, 4.875**0.5)


@pytest.mark.parametrize("seed", range(3))
def test_an_sd_that_rests_on_values_beyond_the_draws_is_flagged(seed, jit):
    # Half of the second entry's variance comes from where the first is over 3 sds.
    with pytest.warns(il.UnreliableFitWarning, match=r"tails of x\[1\].*an sd is off"):
        on_plane(jit, "funnel", [1, 1], jax.random.key(seed))
    mild = on_plane(jit, "mild_funnel", [1, 1], jax.random.key(seed))
    assert_right(mild, 0, 0, np.exp([0, 0.25]))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_chains_cannot_give_that_sd_either(seed):
    with pytest.warns(il.UnreliableFitWarning, match=r"x\[1\].*an sd is off"):
        on_plane(False, "funnel", [1, 1], jax.random.key(seed), chains=None)


def test_unidentified_parameters_are_flagged(jit):
    assert not quietly(on_plane, jit, "unidentified", [1, 0]).reliable


def test_collinear_in_float32(jit):
    assert_right(on_plane(jit, "collinear", [1, 0]), -3.007579, 0, np.array([3603.75, 0.0360375]))


def test_collinear_in_float64(x64, jit):
    assert_right(on_plane(jit, "collinear", [1, 0]), -3.007579, 0, np.array([3603.75, 0.0360375]))


def test_units_and_mixed_shapes(jit):
    fit = in_space(jit, "gaussian", 1)
    assert_right(fit, 9.189385)
    shapes = jax.tree.map(jnp.shape, fit.sample(KEY, 50_000))
    assert shapes == {name: (50_000, *shape) for name, shape in SHAPES.items()}

    scales = np.array([[1e-6, 1, 1e3], [1e8, 1e-3, 1e-5]])
    fit = in_space(jit, "gaussian", 1, scales)
    assert_right(fit, -4.150940 + 3.5 * math.log(2 * math.pi))
    assert_moments(fit.sample(KEY, 50_000)["d"], 0, scales)


def test_determinant_underflows(jit):
    fit = il.fit(lambda x: -(x @ x) / (2 * 0.01**2), np.full(200, 0.01), jit=jit)
    assert_right(fit, -737.246331)
    assert_moments(fit.sample(KEY, 5000), 0, 0.01)


def test_reverse_mode_only(lenient, jit):
    def logdensity(rate):
        path = odeint(lambda u, _, k: -k * u, 1.0, jnp.array([0.0, 1.0]), rate)
        return -(rate**2) / 2 - 2 * (jnp.log(path[1]) + 1) ** 2

    assert_right(il.fit(logdensity, 0, jit=jit), -0.285780, 0.8, 0.2**0.5)


def test_forward_mode_only(jit):
    def logdensity(x):
        halved = jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] / 2), (0, x**2))
        return -halved[1]

    assert_right(il.fit(logdensity, 1, jit=jit), math.log(8 * math.pi) / 2, 0, 2)


def test_bounded_parameters(jit):
    def logdensity(position, powers, slope):
        q = position["q"]
        return powers[0] * jnp.log(q) + powers[1] * jnp.log1p(-q) + slope * position["box"][0]

    def fit_from(box, powers):
        constraints = {"q": il.interval(0, 1), "box": il.interval(-1, 1)}
        start = {"q": 0.5, "box": box}
        return il.fit(logdensity, start, args=(powers, 1.0), constraints=constraints, jit=jit)

    fit = fit_from([0.999, 0], (6.0, 3.0))
    assert_right(fit, -6.733402 + 1.547734)
    assert_moments(fit.sample(KEY, 50_000)["q"], 0.636364, 0.138866)
    # The arcsine law is infinite on both bounds.
    assert_right(fit_from([0, 0], (-0.5, -0.5)), math.log(math.pi) + 1.547734)
    with pytest.raises(ValueError, match="box must lie strictly inside"):
        fit_from([1, 0], (6.0, 3.0))


@pytest.mark.slow
def test_a_density_without_a_mode_is_flagged(jit):
    with pytest.warns(il.UnreliableFitWarning):
        assert not in_space(jit, "centred_hierarchy", 0).reliable


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_funnel_is_flagged(seed, jit):
    with pytest.warns(il.UnreliableFitWarning, match="RELIABLE: the scale a .*Integrate out"):
        assert not in_space(jit, "funnel", 0, key=jax.random.key(seed)).reliable


@pytest.mark.slow
def test_improper_and_nan_members_under_vmap():
    fits = jax.vmap(lambda c: il.fit(lambda x, c: -c * x**2 / 2, 1, args=(c,)))(
        jnp.array([1, 4, 0, -1, jnp.nan])
    )
    np.testing.assert_allclose(fits.log_evidence[:2], [0.918939, 0.225791], atol=1e-4)
    assert fits.reliable.tolist() == [True, True, False, False, False]
    assert fits.status[2:].tolist() == [il.Status.NO_MODE, il.Status.NO_MODE, il.Status.NAN_DENSITY]
    assert np.isnan(fits.log_evidence[2:]).all()
    assert fits.diagnostics.num_evaluations.max() < 10_000


def test_nan_in_the_data_is_named(jit):
    data = {"y": np.array([0.1, np.nan, 0.3])}
    with pytest.raises(ValueError, match=r"NaN in args\[0\]\['y'\]"):
        il.fit(
            lambda x, data: -jnp.sum((data["y"] - x) ** 2),
            0,
            args=(data,),
            method=il.Laplace(),
            jit=jit,
        )
