"""The default method: accuracy, invariances, properties, options and continuing a fit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iterlap_jax as il
from benchmarks.posterior_models import MODELS, load
from iterlap_jax import examples
from tests.helpers import KEY, assert_moments, one_of, quietly, slow_when_compiled

ARC, ARCS = examples.EXAMPLE_2, examples.EXAMPLE_3
BASE, INDEX = one_of(arc=ARC.logdensity_fn, arcs=ARCS.logdensity_fn, gaussian=lambda x: -x @ x / 2)
METHOD = il.RefinedIterLap(max_components=50)


def moved(x, index, matrix, shift, constant):
    return BASE(matrix @ (x - shift), index) + constant


@pytest.fixture
def fit_to(jit):
    def fit(
        name, seed=0, matrix=((1, 0), (0, 1)), shift=(0, 0), constant=0.0, earlier=None, **options
    ):
        args = INDEX[name], np.array(matrix, float), np.array(shift, float), float(constant)
        method, key = dataclasses.replace(METHOD, **options), jax.random.key(seed)
        return il.fit(
            moved,
            args[2],
            args=args,
            key=key,
            method=method,
            warm_start=earlier,
            jit=jit,
            chains=False,
        )

    return fit


@pytest.mark.parametrize(("name", "example", "goal"), [("arc", ARC, 0.015), ("arcs", ARCS, 0.02)])
@pytest.mark.long
def test_accuracy_with_all_components(name, example, goal, fit_to):
    fits = [fit_to(name, seed, tolerance=0) for seed in range(5)]
    errors = [jax.jit(example.l1_error)(fit) for fit in fits]
    assert np.median(errors) < goal
    assert all(fit.mixture.num_components == 50 for fit in fits)
    np.testing.assert_allclose([fit.diagnostics.l1_error for fit in fits], errors, rtol=0.3)


def test_tolerance_decides_when_to_stop(fit_to):
    loose, tight = fit_to("arc"), fit_to("arc", tolerance=0.04)
    assert loose.status == il.Status.CONVERGED and loose.diagnostics.l1_error < 0.15
    assert tight.mixture.num_components > loose.mixture.num_components
    rounds = int(tight.history.num_rounds)
    assert tight.history.l1_error[rounds - 1] == tight.diagnostics.l1_error < 0.04
    assert np.isnan(tight.history.l1_error[rounds:]).all()


def test_step_counts_set_the_work_of_each_round(fit_to):
    history = fit_to("arc", tolerance=0, num_steps=3, num_final_steps=7).history
    *_, ordinary, final = np.diff(history.num_evaluations[: history.num_rounds])
    assert final == 7 * 50 * 32 + 2048 and 0 < ordinary - (3 * 50 * 32 + 2048) < 100


@pytest.mark.parametrize(("seed", "jit"), [(0, False), *((seed, True) for seed in range(4))])
@pytest.mark.parametrize("name", ["arc", "arcs", "gaussian"])
def test_a_constant_and_an_affine_change_move_only_the_evidence(name, seed, jit, fit_to):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.uniform(-5, 5, 2)
    matrix, constant = random.normal(size=(2, 2)) / scales, random.normal(0, 100)
    plain = fit_to(name, seed)
    shift = random.normal(size=2) * scales
    changed = fit_to(name, seed, matrix, shift, constant)
    expected = plain.log_evidence + constant - np.linalg.slogdet(matrix)[1]
    errors = np.hypot(plain.log_evidence_error, changed.log_evidence_error)
    assert abs(changed.log_evidence - expected) < 4 * errors + 1e-4
    assert changed.status == il.Status.CONVERGED
    # Where a fit stops varies by chance, so accuracy is compared at a fixed size.
    assert fit_to(name, seed, matrix, shift, constant, tolerance=0).diagnostics.l1_error < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_the_result_is_a_distribution_that_agrees_with_its_draws(seed, fit_to):
    fit = fit_to("arcs", seed)
    mixture = fit.mixture
    assert mixture.weights.shape == (50,) and (mixture.weights >= 0).all()
    assert (np.linalg.eigvalsh(mixture.covariances) > 0).all()
    points = np.asarray(il.grid(np.linspace(-15, 15, 151), np.linspace(-80, 80, 801)))
    masses = 0.04 * np.exp(jax.vmap(fit.log_prob)(points), dtype=float)
    assert masses.sum() == pytest.approx(1, abs=1e-3)
    mean = masses @ points
    assert_moments(fit.sample(KEY, 100_000), mean, np.sqrt(masses @ (points - mean) ** 2), 0.02)


@pytest.mark.slow
def test_the_standard_error_covers_the_true_evidence(fit_to):
    fits = [fit_to("arc", seed) for seed in range(30)]
    scores = np.array([fit.log_evidence / fit.log_evidence_error for fit in fits])
    assert np.abs(scores).max() < 4 and 0.3 < scores.std() < 1.5


def test_keys(compilations, fit_to, jit):
    args = INDEX["arc"], np.eye(2), np.zeros(2), 0.0
    first = il.fit(moved, np.zeros(2), args=args, method=METHOD, jit=jit)
    legacy_key, _ = jax.random.PRNGKey(0), fit_to("arc")
    compilations.clear()
    legacy = il.fit(moved, [0, 0], args=args, method=METHOD, key=legacy_key, jit=jit)
    assert np.array_equal(first.mixture.means, legacy.mixture.means)
    assert not np.array_equal(first.mixture.means, fit_to("arc", 1).mixture.means)
    fit_to("arcs", shift=(1, 2), tolerance=0.1)
    assert not compilations


@slow_when_compiled
def test_continuing_with_more_components_or_new_data(fit_to):
    earlier = fit_to("arc")
    finer = fit_to("arc", earlier=earlier, tolerance=0.04)
    assert finer.history.num_components[0] == earlier.mixture.num_components
    assert ARC.l1_error(finer) < 0.05
    nudged = fit_to("arc", earlier=finer, shift=(0.2, 0.1), constant=3)
    assert nudged.history.num_rounds == 1
    assert nudged.log_evidence == pytest.approx(3, abs=0.02)
    far = fit_to("arc", earlier=finer, shift=(500, -900))
    assert_moments(far.sample(KEY, 20_000)[:, 0], 500, 10)
    with pytest.raises(ValueError, match="warm_start needs"):
        il.fit(ARC.logdensity_fn, [0, 0], method=il.Laplace(), warm_start=earlier)


def test_summary_gives_a_table_and_the_verdict(fit_to):
    fit = fit_to("gaussian", shift=(5, -3))
    rows = {line.split()[0]: line.split()[1:] for line in fit.summary().splitlines() if line}
    np.testing.assert_allclose(np.array(rows["x[0]"], float), [5, 1, 3.36, 5, 6.64], atol=0.12)
    assert "Reliable:" in rows and repr(fit) == fit.summary()
    poor = quietly(fit_to, "arc", tolerance=10)
    assert "NOT RELIABLE" in poor.summary() and "max_components" in poor.summary()


@slow_when_compiled
def test_a_number_of_draws_and_one_component_only(jit):
    method = il.RefinedIterLap(max_components=1, num_draws=10, num_scouts=0)
    history = quietly(
        il.fit, ARC.logdensity_fn, ARC.position, method=method, jit=jit, chains=False
    ).history
    assert np.diff(history.num_evaluations[: history.num_rounds]).tolist() == [100 * 10 + 2048]


@pytest.mark.parametrize(
    ("name", "jit"),
    [*((name, False) for name in MODELS), pytest.param("GARCH", True, marks=pytest.mark.long)],
)
@pytest.mark.slow
def test_real_posteriors_from_zero(name, jit, posteriors_folder, x64, lenient):
    posterior = load(posteriors_folder, name)
    fit = il.fit(posterior.model.logdensity_fn, posterior.start, args=(posterior.data,), jit=jit)
    assert max(posterior.errors(fit.sample(KEY, 50_000))) < (0.06 if name == "GARCH" else 0.1)
    assert fit.reliable and fit.mixture.means.dtype == jnp.float64
