"""Laplace, IterLap and ModIterLap: the paper's accuracy, its stopping rules and every option."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import iterlap_jax as il
from benchmarks.posterior_models import load
from iterlap_jax import examples
from tests.helpers import KEY, assert_moments, one_of, quietly, slow_when_compiled

ARC, ARCS = examples.EXAMPLE_2, examples.EXAMPLE_3
FAR = np.array([60.0, -40.0])


def flat_top(x):
    return examples.EXAMPLE_1.logdensity_fn(x[:1]) - x[1] ** 2 / 2


TARGET, INDEX = one_of(
    arc=ARC.logdensity_fn,
    arcs=ARCS.logdensity_fn,
    gaussian=lambda x: -x @ x / 2,
    apart=lambda x: jnp.logaddexp(-x @ x / 2, math.log(3) - 2 * jnp.sum((x - FAR) ** 2)),
    flat_top=flat_top,
    tiny=lambda x: ARC.logdensity_fn(x) - 1500,
    spike=lambda x: jnp.logaddexp(-x @ x / 2, math.log(1e4) - 1e4 * jnp.sum((x - 5) ** 2) / 2),
)
MODIFIED = il.ModIterLap(max_components=50)


def fit_to(name, method, seed=0, chains=None, **changes):
    start, other = {
        "arcs": (ARCS.position, ARCS.starts),
        "spike": (np.full(2, 0.1), np.full((1, 2), 5.0)),
    }.get(name, (np.full(2, 0.1), np.zeros((1, 2))))
    method, key = dataclasses.replace(method, **changes), jax.random.key(seed)
    return quietly(
        il.fit,
        TARGET,
        start,
        args=(INDEX[name],),
        starts=other,
        key=key,
        method=method,
        chains=chains,
    )


def used(fit):
    return int(fit.history.num_components.max())


@pytest.mark.slow
@pytest.mark.parametrize("method", [il.IterLap(max_components=50), MODIFIED])
def test_chains_can_follow(method):
    fit = fit_to("arc", method, chains=True)
    assert fit.drawn_by == "chains" and fit.reliable and used(fit) > 4
    assert abs(fit.log_evidence) < 4 * fit.log_evidence_error < 0.2
    assert_moments(fit.sample(KEY, 20_000), [0, 8.27], np.array([10, 22.6**0.5]))


@slow_when_compiled
def test_laplace_has_one_gaussian_per_distinct_mode(jit):
    starts = np.array([[1.0, -1.0], FAR + 1, FAR - 1])
    fit = il.fit(
        TARGET, [0, 0], args=(INDEX["apart"],), starts=starts, method=il.Laplace(), jit=jit
    )
    mixture = fit.mixture.trim()
    np.testing.assert_allclose(mixture.weights, [4 / 7, 3 / 7], atol=1e-4)
    np.testing.assert_allclose(mixture.means, [[0, 0], FAR], atol=1e-2)
    np.testing.assert_allclose(mixture.covariances, [np.eye(2), np.eye(2) / 4], atol=1e-4)
    assert fit.log_evidence == pytest.approx(math.log(3.5 * math.pi), abs=1e-3)
    assert fit.history.weight_sum[0] == pytest.approx(3.5 * math.pi, rel=1e-3)


@slow_when_compiled
def test_laplace_is_flagged_for_a_mode_that_only_scouts_saw_and_for_a_bad_shape(jit):
    options = {"starts": np.ones((3, 2)), "method": il.Laplace(), "jit": jit}
    with pytest.warns(il.UnreliableFitWarning, match="leaves out modes"):
        fit = il.fit(
            TARGET, FAR, args=(INDEX["apart"],), **options | {"starts": np.tile(FAR, (3, 1))}
        )
    assert fit.mixture.num_components == 1
    assert fit.diagnostics.missed_mass == pytest.approx(4 / 7, abs=0.01)
    with pytest.warns(il.UnreliableFitWarning, match="far from the target"):
        il.fit(TARGET, [0, 0], args=(INDEX["arc"],), **options)


@pytest.mark.parametrize(
    ("name", "example", "method", "goal"),
    [
        ("arc", ARC, il.IterLap(max_components=50), 0.62),
        ("arcs", ARCS, il.IterLap(max_components=50), 0.25),
        ("arc", ARC, MODIFIED, 0.078),
        ("arcs", ARCS, MODIFIED, 0.066),
    ],
)
def test_accuracy_on_the_papers_examples(name, example, method, goal):
    error = jax.jit(example.l1_error)
    assert np.median([error(fit_to(name, method, seed)) for seed in range(5)]) < goal


def test_all_four_stopping_rules():
    method = il.IterLap(max_components=50)
    exact, stalled = fit_to("gaussian", method), fit_to("arc", method)
    assert exact.status == il.Status.CONVERGED and used(exact) == 1 and exact.reliable
    assert stalled.status == il.Status.STALLED
    *_, before, previous, last = stalled.history.weight_sum[: stalled.history.num_rounds]
    assert abs(last - (before + previous) / 2) < 0.005 * last
    assert used(fit_to("arc", method, weight_sum_tolerance=0)) > used(stalled)
    assert fit_to("flat_top", method).status == il.Status.NO_NEW_COMPONENT
    full = fit_to("arc", MODIFIED)
    assert full.status == il.Status.MAX_COMPONENTS and used(full) == 50
    assert fit_to("arc", MODIFIED, max_residual=0.1).status == il.Status.CONVERGED
    assert fit_to("arc", MODIFIED, weight_sum_tolerance=0.005).status == il.Status.STALLED


def test_both_scalings_beat_the_unscaled_fit_of_example_1():
    example = examples.EXAMPLE_1

    def error(**options):
        fit = fit_to("flat_top", MODIFIED, **{"max_duplicates": 0} | options)
        return il.compare_on_grid(
            example.logdensity_fn, fit.mixture.marginal(0).log_prob, example.grid()
        ).s

    unscaled = error()
    assert error(hessian_scale=1.5) < 0.9 * unscaled
    assert error(max_duplicates=3, duplicate_scale=1.25) < 0.9 * unscaled


def test_precisions_follow_kappa_a_and_kappa_b():
    options = {"hessian_scale": 0.25, "duplicate_scale": 2.0, "max_duplicates": 1, "min_weight": 0}
    mixture = fit_to("gaussian", MODIFIED, **options).mixture.trim()
    # The second component at the mode has precision κ_b² κ_a = 1, which is exact.
    np.testing.assert_allclose(mixture.covariances[0], np.eye(2), atol=1e-3)
    assert mixture.weights[0] > 0.99


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("arc", "density_pull", 3.0),
        ("arc", "residual_offset", 0.1),
        ("arc", "min_log_density", -1.0),
        ("arc", "start_separation", 0.3),
        ("arc", "shortfall_preference", 0.0),
        ("arc", "adapt_hessian", False),
        ("arc", "duplicate_radius", 1.0),
        ("arc", "mean_weight", 100.0),
    ],
)
def test_option_changes_the_fit(name, option, value):
    default, changed = fit_to(name, MODIFIED), fit_to(name, MODIFIED, **{option: value})
    assert not np.allclose(default.mixture.means, changed.mixture.means, atol=0.01)
    assert np.isfinite(changed.log_evidence)


def test_scaling_the_weight_problem_keeps_a_low_mode_beside_a_tall_one():
    # The modes have equal mass. Outside the log domain their columns differ 10,000-fold.
    def mass_of_low_mode(**options):
        mixture = fit_to("spike", MODIFIED, log_domain=False, **options).mixture
        return mixture.weights @ (mixture.means[:, 0] < 4)

    assert mass_of_low_mode() == pytest.approx(0.5, abs=0.01)
    assert mass_of_low_mode(scale_weight_problem=False) < 0.01


def test_repair_admits_a_minimum_whose_hessian_is_singular():
    def differs(seed):
        fits = (fit_to("flat_top", MODIFIED, seed, repair_hessian=flag) for flag in (True, False))
        return not np.allclose(*(fit.mixture.means for fit in fits), atol=0.01)

    # Where the residual is flat, rounding decides the sign of its curvature.
    assert any(map(differs, range(12)))


def test_residual_floor_changes_the_original_method():
    fits = [fit_to("arc", il.IterLap(max_components=50), residual_floor=z) for z in (1e-4, 0.5)]
    assert not np.allclose(fits[0].mixture.means, fits[1].mixture.means, atol=0.01)


def test_the_log_domain_survives_underflow():
    assert fit_to("tiny", MODIFIED).log_evidence == pytest.approx(-1500, abs=0.03)
    assert not fit_to("tiny", MODIFIED, log_domain=False).reliable
    assert fit_to("arc", MODIFIED, log_domain=False).log_evidence == pytest.approx(0, abs=0.05)


def test_pruning_removes_light_components():
    whole, pruned = (fit_to("arc", MODIFIED, min_weight=w).mixture.trim() for w in (0, 0.01))
    assert len(pruned.weights) == np.sum(whole.weights >= 0.01) < len(whole.weights)


@pytest.mark.slow
def test_without_its_modifications_it_is_the_original_method():
    original = il.IterLap(max_components=50)
    undone = il.ModIterLap(
        **dataclasses.asdict(original),
        **{"residual": "positive", "start_rule": "ratio", "max_duplicates": 0, "min_weight": 0},
        **{"adapt_hessian": False, "repair_hessian": False},
    )
    expected = fit_to("arc", original).mixture.means
    np.testing.assert_allclose(fit_to("arc", undone).mixture.means, expected, atol=1e-3)


@pytest.mark.slow
def test_the_users_own_starts_and_points_each_find_a_mode():
    centres = np.array([100.0, 200, 300, 400, 600])

    def islands(position):
        return jax.nn.logsumexp(-0.5 * (position["x"] - centres) ** 2)

    def step_from(origin, destination):
        return lambda mean: {"x": jnp.where(abs(mean["x"] - origin) < 9, destination, -1)[None]}

    method = il.ModIterLap(
        max_components=12,
        max_residual=0,
        num_points=40,
        num_starts=2,
        num_scouts=0,
        diagnostic_draws=512,
        extra_starts={"x": [201.0]},
        extra_points={"x": np.array([301.0, -5])},
        starts_from_mean=step_from(300, 401),
        points_from_mean=step_from(200, 601),
    )
    fit = il.fit(islands, {"x": 99}, constraints=il.positive, method=method)
    assert fit.log_evidence == pytest.approx(math.log(5 * math.sqrt(2 * math.pi)), abs=0.02)
    # The diagnostic draws, and without x64 the probes for rounding, of arithmetic and of data,
    # and those that tell NaN from an edge.
    after_the_rounds = fit.diagnostics.num_evaluations - fit.history.num_evaluations.max()
    assert after_the_rounds == 512 + 55 + 24 + 8
    assert np.diff(fit.history.num_evaluations[: fit.history.num_rounds]).min() < 50 + 42


@pytest.mark.parametrize(
    ("optimizer", "solver"),
    [("optax_lbfgs", "projected_gradient"), ("jaxopt_bfgs", "jaxopt_projected_gradient")],
)
@pytest.mark.slow
def test_other_back_ends_are_used_and_agree(optimizer, solver, lenient, monkeypatch):
    from iterlap_jax._numerics.solvers import backends

    if optimizer == "jaxopt_bfgs":
        monkeypatch.delitem(backends.WEIGHT_SOLVERS, "projected_gradient")
    monkeypatch.delattr(backends, "minimise_bfgs")
    method = il.ModIterLap(optimizer=optimizer, weight_solver=solver)
    # These have no form for NumPy, and stay compiled whatever is asked.
    fit = quietly(il.fit, ARC.logdensity_fn, ARC.position, method=method, jit=False)
    assert ARC.l1_error(fit) < 0.1


@pytest.mark.parametrize(
    "example", [ARC, ARCS, examples.EXAMPLE_4, examples.EXAMPLE_5, examples.BANANA]
)
def test_exact_samplers_match_their_densities(example):
    # Stein's identity: E[(x - E x) ∂ log p / ∂x] = -1 in each coordinate.
    draws = jax.jit(example.sample, static_argnums=1)(jax.random.key(0), 100_000)
    scores = jax.jit(jax.vmap(jax.grad(example.logdensity_fn)))(draws)
    terms = np.asarray(scores) * (np.asarray(draws) - np.mean(np.asarray(draws), axis=0))
    assert (np.abs(terms.mean(axis=0) + 1) < 5 * stats.sem(terms)).all()


def test_example_6_is_the_papers_marginal_posterior(x64):
    series, precisions = np.random.default_rng(0).normal(size=12).cumsum(), np.array([0.4, 1.7])
    differences = np.diff(np.eye(12), axis=0)
    covariance = np.eye(11) / precisions[0] + differences @ differences.T / precisions[1]
    expected = stats.multivariate_normal(cov=covariance).logpdf(np.diff(series))
    expected += stats.gamma(1, scale=2).logpdf(precisions).sum()
    assert examples.local_level_logdensity(jnp.asarray(precisions), series) == pytest.approx(
        expected
    )


@pytest.mark.long
@pytest.mark.parametrize("method", [il.ModIterLap(), il.IterLap()], ids=["modified", "original"])
@pytest.mark.parametrize("name", ["eight schools", "AR(5)"])
def test_real_posteriors(name, method, posteriors_folder, x64, lenient):
    posterior = load(posteriors_folder, name)

    def errors(seed, **changes):
        options = {"key": jax.random.key(seed), "method": dataclasses.replace(method, **changes)}
        args = posterior.model.logdensity_fn, posterior.start
        fit = quietly(il.fit, *args, args=(posterior.data,), **options)
        return posterior.errors(fit.sample(KEY, 20_000))

    assert np.max([errors(seed) for seed in range(3)]) < 0.2
    assert max(errors(0, max_widening=1e9, num_correction_steps=0)) > 0.3


@pytest.mark.slow
def test_the_limit_on_widths_and_the_correction_each_mend_a_regression(x64):
    # With a flat prior on the log sd, its square is inverse gamma and the slopes are Student's t.
    random = np.random.default_rng(0)
    design = np.linalg.qr(random.normal(size=(60, 6)))[0]
    y = random.normal(size=60)
    half_sum = 0.5 * np.sum((y - design @ (y @ design)) ** 2)
    mean = np.append(y @ design, 0.5 * (math.log(half_sum) - special.digamma(27)))
    sd = np.append(np.full(6, (half_sum / 26) ** 0.5), 0.5 * special.polygamma(1, 27) ** 0.5)

    def logdensity(x):
        return -60 * x[6] - 0.5 * jnp.sum((y - design @ x[:6]) ** 2) * jnp.exp(-2 * x[6])

    def errors(**options):
        mixture = quietly(il.fit, logdensity, np.zeros(7), method=il.ModIterLap(**options)).mixture
        sds = np.sqrt(np.diag(mixture.covariance()))
        return np.max(abs(mixture.mean() - mean) / sd), np.max(abs(sds / sd - 1))

    assert errors(max_widening=1e9, num_correction_steps=0)[1] > 1
    assert 0.1 < max(errors(num_correction_steps=0)) < 0.5
    assert max(errors()) < 0.1
