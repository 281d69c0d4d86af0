"""Chains against known answers, and the faults that they must not hide."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import iterlap_jax as il
from benchmarks import hierarchical_models
from iterlap_jax._fitting.chains import kernel
from iterlap_jax._fitting.chains.metric import diagonal_metric
from iterlap_jax._fitting.chains.runner import CompiledRunner, orders_for
from iterlap_jax._fitting.chains.sampling import first_length
from iterlap_jax._model.ledger import Allowance, Ledger
from iterlap_jax._model.program import trace
from iterlap_jax._numerics import compiling
from iterlap_jax._results.causes import is_beyond_any_choice
from iterlap_jax._running import driver
from iterlap_jax._running.routes import Step, Way
from tests.chain_fits import ARC_MOMENTS, ON_PLANE, ONE_GAUSSIAN, PLANE, arc, arc_fit, on_plane
from tests.helpers import KEY, assert_moments, one_of, quietly
from tests.hierarchies import OPTIONS, POSITION, SCORES, assert_answer, funnel, funnel_answer


def assert_drawn_right(fit, log_z, mean, sd, tolerance=0.1):
    assert fit.drawn_by == "chains" and fit.reliable, fit.summary()
    assert fit.diagnostics.ess >= 400 and fit.diagnostics.r_hat <= 1.02
    assert abs(fit.log_evidence - log_z) < 4 * fit.log_evidence_error < 2
    assert_moments(fit.sample(KEY, 20_000), mean, sd, tolerance)


def test_chains_correct_a_poor_gaussian():
    fit = arc_fit()
    assert_drawn_right(fit, 0, *ARC_MOMENTS)
    assert fit.log_evidence_error < 0.06 and fit.diagnostics.num_divergences == 0
    alone = quietly(on_plane, "arc", chains=False)
    assert alone.drawn_by == "mixture" and not alone.reliable
    assert fit.diagnostics.l1_error == alone.diagnostics.l1_error > 0.5
    np.testing.assert_array_equal(fit.mixture.means, alone.mixture.means)
    assert fit.diagnostics.num_evaluations > alone.diagnostics.num_evaluations + 4000


def test_by_default_they_follow_only_the_default_method_and_only_if_it_fails():
    assert on_plane("arc", chains=None, method=il.RefinedIterLap()).drawn_by == "mixture"
    assert quietly(on_plane, "arc", chains=None).drawn_by == "mixture"
    fit = on_plane("arc", chains=None, method=il.RefinedIterLap(max_components=1))
    assert_drawn_right(fit, 0, *ARC_MOMENTS)
    assert "Also tried: a mixture, which failed its checks. Drawn by 4" in fit.summary()


def test_a_key_repeats_its_chains_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(compiling, "count_cores", lambda: 1)
    np.testing.assert_array_equal(on_plane("arc").sample(KEY, 99), arc_fit().sample(KEY, 99))
    assert on_plane("arc", key=KEY).log_evidence != arc_fit().log_evidence


def test_jumps_give_unlike_modes_their_shares():
    fit = on_plane("two_modes", starts=[[-8, -8], [8, 8]])
    assert_drawn_right(fit, 0, 4, math.sqrt(48 + 0.25 * 0.09 + 0.75))
    assert np.mean(fit.sample(KEY, 20_000) > 0) == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize(
    ("name", "log_z", "mean", "sd"),
    [
        ("funnel", 0, 0, np.array([1.2, math.exp(1.2**2 / 4)])),
        ("disc", 0.905125, 0, 0.47879),
        ("corner", 0, np.array([1, 0.01]), np.array([1, 0.01])),
        ("cliff", stats.norm.logcdf(1), np.array([-0.2876, 0]), np.array([0.79353, 1])),
    ],
)
def test_necks_edges_and_cliffs(name, log_z, mean, sd):
    assert_drawn_right(on_plane(name), log_z, mean, sd)


@pytest.mark.slow
def test_an_edge_does_not_bias_the_evidence():
    """A sixth of the Gaussian of an exponential density lies outside its support."""

    def density(x):
        return jnp.where(x > 0, -x, -jnp.inf)

    fits = [
        il.fit(density, 1.0, method=ONE_GAUSSIAN, chains=True, key=key)
        for key in jax.random.split(KEY, 24)
    ]
    scores = np.array([fit.log_evidence / fit.log_evidence_error for fit in fits])
    assert abs(scores.mean()) < 3 / math.sqrt(len(scores))
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4


def test_retries_leave_the_target_unchanged():
    """From exact draws of a funnel, with a step so long that most trajectories need a smaller."""
    points = np.random.default_rng(0).normal(size=(20_000, 2)).astype(np.float32)
    points = np.column_stack([2 * points[:, 0], points[:, 1] * np.exp(2 * points[:, 0])])
    density = trace(
        lambda x: norm.logpdf(x[0], 0, 2) + norm.logpdf(x[1], 0, jnp.exp(x[0])), points[0]
    )
    metric = diagonal_metric(jnp.zeros(2), jnp.ones(2))
    orders = orders_for(metric.centre, 1, thinning=10, duration=3, max_steps=4)
    chains = kernel.Chain(points, points, 0 * points[:, 0], np.arange(20_000, dtype=np.uint32))

    def advance(chain):
        return kernel.advance(density, metric, None, orders, chain, capacity=1)

    ends, _, totals = jax.jit(lambda chains: jax.lax.map(advance, chains))(chains)
    assert totals.num_gradients.mean() > 100
    logs, others = np.asarray(ends.position).T
    is_in_neck = points[:, 0] < -1
    assert np.mean(logs[is_in_neck] != points[is_in_neck, 0]) > 0.8
    assert min(stats.kstest(x, "norm").pvalue for x in (logs / 2, others / np.exp(logs))) > 0.01


def test_an_annealed_path_is_the_same_in_parts():
    points = np.random.default_rng(0).normal(size=(2, 2)).astype(np.float32)
    metric = diagonal_metric(0 * points[0], np.ones(2, np.float32))
    # A gradient that is said to be this costly gets a call for each part.
    runner = CompiledRunner(trace(arc, points[0]), None, points[0], Ledger(10**9, None), int)
    paths = kernel.Chain(points, points, np.float32([-2, -2]), np.uint32([1, 2]))

    def fly(parts):
        options = {"thinning": 16 // parts, "duration": 1, "max_steps": 8, "heat": (1 / 16, 1 / 16)}
        ends, _, totals = runner.advance(metric, orders_for(points, parts, **options), paths, parts)
        return np.append(ends.position, totals.log_weight)

    np.testing.assert_allclose(fly(4), fly(1), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cauchy", r"the tails of x\[\d\].* reach far"),
        ("rising", r"keeps rising, or stays flat, along x\[0\]"),
        ("nan_tail", r"its gradient in x\[0\] is NaN"),
    ],
)
def test_faults_are_named(name, cause):
    with pytest.warns(il.UnreliableFitWarning, match=cause):
        assert not on_plane(name).reliable


def test_a_light_far_mode_that_chains_seldom_reach_is_not_forgotten(x64):
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x), math.log(1e-9) + norm.logpdf(x, 2e4))

    with pytest.warns(il.UnreliableFitWarning, match="cross between modes.*an sd is off"):
        il.fit(logdensity, 0.0, starts=[2e4], chains=True)


def test_divergences_that_matter_are_flagged_and_the_draws_kept():
    def centred(x):
        return -0.2 * jnp.abs(x[0]) + norm.logpdf(x[1], 0, jnp.exp(jnp.minimum(x[0], 0)))

    with pytest.warns(il.UnreliableFitWarning, match=r"chains diverge near some values of x\[0\]"):
        fit = il.fit(centred, np.ones(2), max_evaluations=400_000)
    diverging = il.to_arviz(KEY, fit).sample_stats["diverging"]
    assert 0 < diverging.sum() <= fit.diagnostics.num_divergences
    assert np.isfinite(fit.sample(KEY, 100)).all()


@pytest.mark.parametrize("limit", [6000, 12_000])
def test_a_limit_on_work_holds_and_leaves_flagged_draws(limit):
    with pytest.warns(il.UnreliableFitWarning, match="Raise `max_evaluations`"):
        fit = on_plane("arc", max_evaluations=limit)
    assert fit.drawn_by == "chains" and fit.status == il.Status.MAX_EVALUATIONS
    assert 0.6 * limit < fit.diagnostics.num_evaluations < 1.15 * limit
    assert np.isfinite(fit.sample(KEY, 100)).all() and np.isfinite(fit.log_evidence)


def test_chains_that_look_hopeless_are_judged_after_a_short_round():
    def share_of_work(transitions_per_draw):
        return first_length(np.float32(transitions_per_draw), np.float32(4000), 0, 1000) / 4000

    # By warm-up's estimate these need 1.47, 1.8 and 9 times the work.
    assert share_of_work(49) == 0.5
    assert share_of_work(60) == share_of_work(300) == pytest.approx(0.1)


def test_a_limit_too_small_for_the_search_is_named():
    with pytest.warns(il.UnreliableFitWarning, match="search for modes used up the work"):
        fit = on_plane("arc", chains=None, method=il.RefinedIterLap(), max_evaluations=50)
    assert fit.status == il.Status.TOO_COSTLY and fit.diagnostics.num_evaluations < 200


# Too many parameters for a mixture to be worth trying, so chains see these targets first.
SIZE = 600
SHAPES = np.linspace(2, 20, SIZE - 2)


def with_field(density):
    return lambda p: density(*p["pair"]) + jnp.sum(SHAPES * p["field"] - jnp.exp(p["field"]))


WIDE, IN_WIDE = one_of(
    correlated=with_field(lambda a, b: norm.logpdf(a, 0, 100) + norm.logpdf(b, a, 0.1)),
    labels=with_field(
        lambda a, b: jnp.logaddexp(
            *(norm.logpdf(x, 3, 0.2) + norm.logpdf(y, -3, 0.4) for x, y in ((a, b), (b, a)))
        )
    ),
    nearly_mirrored=with_field(lambda a, b: norm.logpdf(a**2, 36) + 0.05 * a + norm.logpdf(b)),
    ignored=with_field(lambda a, b: norm.logpdf(a)),
    ridge=with_field(lambda a, b: norm.logpdf(a + b)),
    masked=with_field(
        lambda a, b: norm.logpdf(a) + jnp.where(b == b, -(b**2), jnp.sqrt(-1 - b**2))
    ),
    far=with_field(lambda a, b: norm.logpdf(a) + norm.logpdf(b, 3e7)),
    nowhere=with_field(lambda a, b: jnp.log(-1 - a**2)),
)


def in_wide(name, pair=(5, 0), **options):
    start = {"field": np.zeros(SIZE - 2), "pair": np.array(pair, float)}
    return il.fit(WIDE, start, args=(IN_WIDE[name],), **options)


def assert_wide_right(fit, log_z, mean, sd):
    assert fit.drawn_by == "chains" and fit.reliable and "tried" not in fit.summary()
    error = fit.log_evidence - log_z - special.gammaln(SHAPES).sum()
    assert abs(error) < 4 * fit.log_evidence_error < 1.5
    draws = fit.sample(KEY, 4000)
    assert_moments(draws["pair"], mean, sd, 0.15)
    assert_moments(
        draws["field"], special.digamma(SHAPES), special.polygamma(1, SHAPES) ** 0.5, 0.2
    )


def test_a_large_model_goes_straight_to_chains_and_compiles_only_its_kernel_and_oracle(
    compilations, optimised
):
    compiling.SMALL_PROGRAMS._values.clear()
    fit = in_wide("correlated")
    assert len(fit.summary().splitlines()) < 20 and len(compilations) == 2
    assert_wide_right(fit, 0, 0, 100)
    np.testing.assert_allclose(fit.mixture.mean()[:-2], special.digamma(SHAPES), atol=0.15)


def test_swapped_labels_count_in_the_draws_and_the_evidence(optimised):
    fit = in_wide("labels")
    assert_wide_right(fit, math.log(2), 0, math.sqrt(9.1))
    assert abs(fit.log_evidence - special.gammaln(SHAPES).sum()) > 2 * fit.log_evidence_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nearly_mirrored", r"modes, which differ in pair\[0\]"),
        ("ignored", r"does not depend on pair\[1\]"),
        # Rounding decides whether warm-up or the draws show it first.
        ("ridge", r"stays flat, along pair,|flat, or nearly so, along a combination of pair\."),
        ("masked", r"its gradient in pair\[1\] is NaN"),
        ("far", r"rounding is too coarse.*pair\[1\]"),
    ],
)
def test_chains_alone_find_the_fault_soon(name, cause, optimised):
    with pytest.warns(il.UnreliableFitWarning, match=cause):
        fit = in_wide(name, (5, 3e7 if name == "far" else 0))
    assert fit.drawn_by == "chains" and fit.diagnostics.num_evaluations < 300_000
    # A nested fit must not follow, since it could only hide these.
    assert is_beyond_any_choice(jax.device_get(fit)) == (name in ("nearly_mirrored", "masked"))


def test_chains_without_a_finite_start_raise():
    with pytest.raises(ValueError, match="no start has a finite log density"):
        in_wide("nowhere")


def test_chains_follow_a_nested_fit(lenient):
    fit = il.fit(funnel, POSITION, args=(SCORES,), chains=True, **OPTIONS)
    assert fit.drawn_by == "chains" and fit.latent == ()
    assert "integrating out effects, which passed" in " ".join(fit.summary().split())
    assert_answer(fit, funnel_answer(SCORES))


@pytest.mark.parametrize("passes", [True, False])
def test_a_nested_fit_after_chains_replaces_them_only_if_it_passes(passes, lenient, monkeypatch):
    steps = iter([Step(Way.PROBE, ("effects",)), Step(Way.CHAINS), Step(Way.NESTED, ("effects",))])
    monkeypatch.setattr(driver, "next_step", lambda *_: next(steps, None))
    if not passes:
        monkeypatch.setattr(
            driver._Call, "_allowance", lambda call, _: Allowance(call._ledger, 1, math.inf, True)
        )
    fit = il.fit(funnel, POSITION, args=(SCORES,), **OPTIONS)
    assert fit.drawn_by == ("nested" if passes else "chains")
    other = "chains" if passes else "integrating out effects"
    assert fit.summary().count("Also tried") == 1 and f"Also tried: {other}" in fit.summary()
    assert_answer(fit, funnel_answer(SCORES))


@pytest.mark.slow
def test_a_field_too_densely_linked_to_integrate_out(lenient, optimised):
    def model():
        steps = numpyro.sample("steps", dist.Normal().expand([2100]))
        numpyro.sample("total", dist.Normal(steps.sum(), 1), obs=100.0)

    fit = il.fit_numpyro(model)
    assert fit.drawn_by == "chains" and fit.reliable
    assert abs(fit.log_evidence - stats.norm.logpdf(100, 0, 2101**0.5)) < 4 * fit.log_evidence_error
    assert_moments(fit.sample(KEY, 2000)["steps"].sum(axis=1), 100 * 2100 / 2101, 1, 0.2)


@pytest.mark.long
def test_topics_on_real_data(hard_folder, x64, lenient, optimised):
    posterior = hierarchical_models.load(hard_folder, "three_men1-ldaK2")
    fit = il.fit_numpyro(posterior.model, kwargs=posterior.data)
    assert fit.reliable and max(posterior.errors(fit.sample(KEY, 4000))) < 0.2


@pytest.mark.slow
def test_under_jit_vmap_and_grad(tmp_path):
    def fit_one(tilt, index):
        def tilted(x):
            return PLANE(x, index) + tilt * x[1]

        fit = il.fit(tilted, np.array([0.1, 0.2]), method=ONE_GAUSSIAN, chains=True)
        return fit.log_evidence, (fit, fit.sample(KEY, 4000))

    indices = np.array([ON_PLANE[name] for name in ("arc", "disc", "rising")])
    program = jax.jit(jax.vmap(jax.grad(fit_one, has_aux=True)))
    slopes, (fits, draws) = program(np.zeros(3, np.float32), indices)
    assert fits.drawn_by.tolist() == 3 * ["chains"] and fits.reliable.tolist() == [
        True,
        True,
        False,
    ]
    assert "keeps rising" in " ".join(fits.summary().split()) and np.isnan(draws[2]).all()
    assert_moments(draws[0], *ARC_MOMENTS)
    assert slopes[0] == pytest.approx(1, abs=0.15)
    il.save(tmp_path / "batch.npz", fits)
    assert_drawn_right(il.load(tmp_path / "batch.npz")[0], 0, *ARC_MOMENTS)
    assert_drawn_right(fits[1], 0.905125, 0, 0.47879)


@pytest.mark.slow
@pytest.mark.parametrize("latent", [(), ("effects",)])
def test_export_for_cuda(latent, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def program(scores):
        options = OPTIONS | {"latent": latent, "chains": True, "max_evaluations": 10**6}
        fits = il.fit_batch(funnel, POSITION, args=(scores,), **options)
        assert fits.drawn_by.tolist() == ["chains", "chains"]
        return jax.tree.leaves((fits, fits.sample(KEY, 7)))

    scores = np.stack([SCORES, SCORES]).astype(np.float32)
    text = jax.export.export(jax.jit(program), platforms=["cuda"])(scores).mlir_module()
    assert "cusolver" in text and "lapack" not in text and "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
