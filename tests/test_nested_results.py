"""A nested fit is a `Fit`: all that works on one works on it, and inside other programs."""

import pickle

import jax
import numpy as np
import pytest
import threadpoolctl
from matplotlib.figure import Figure
from scipy import special

import iterlap_jax as il
from iterlap_jax import plot
from tests.helpers import KEY, ROOT, assert_moments, assert_trees_close
from tests.hierarchies import (
    MANY_SCORES,
    OPTIONS,
    POSITION,
    SCORES,
    as_matrix,
    assert_answer,
    funnel,
    funnel_answer,
    funnel_model,
    large_fit,
    small_fit,
)

either_fit = pytest.mark.parametrize("make_fit", [small_fit, large_fit])


def test_the_whole_mixture_has_the_posteriors_moments_and_serves_as_a_proposal():
    fit, (log_evidence, *moments) = small_fit(), funnel_answer(SCORES)
    assert_moments(as_matrix(fit.constrain(fit.mixture.sample(KEY, 20_000))), *moments)
    assert np.isfinite(fit.log_prob(POSITION))
    weighed = il.importance_sample(KEY, funnel, fit, 20_000, args=(SCORES,))
    assert weighed.log_evidence == pytest.approx(log_evidence, abs=0.05)


def test_a_large_fit_says_what_to_use_instead_of_a_mixture():
    fit = large_fit()
    for use in (lambda: fit.mixture.means, lambda: fit.log_prob({}), lambda: il.to_numpyro(fit)):
        with pytest.raises(ValueError, match=r"fit\.sample.*fit\.outer"):
            use()


def test_the_summary_of_thousands_of_parameters_is_short():
    text = large_fit().summary()
    assert "Integrated out effects (2,500 parameters) exactly" in text and "2,497 more" in text
    assert len(text.splitlines()) < 15 and text.index("\nscale") < text.index("\neffects[0]")


@either_fit
def test_draws_are_distinct_and_the_same_under_jit(make_fit):
    fit = make_fit()
    draws = fit.sample(KEY, 500)
    assert len(np.unique(draws["effects"][:, 0])) > 495
    # Rounding can move a quantile over to the next anchor.
    compiled = jax.jit(lambda fit: fit.sample(KEY, 500))(fit)
    assert np.isclose(as_matrix(compiled), as_matrix(draws), atol=1e-3).mean() > 0.98
    assert fit.sample(KEY, 0)["effects"].shape == (0, draws["effects"].shape[1])


@either_fit
def test_saving_and_pickling(make_fit, tmp_path):
    fit = make_fit()
    il.save(tmp_path / "fit.npz", fit)
    for copy in (il.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert copy.latent == fit.latent and copy.log_evidence == fit.log_evidence
        assert_trees_close(copy.sample(KEY, 5), fit.sample(KEY, 5), rtol=1e-6)


def test_a_file_of_format_version_2_opens_whole():
    fit = il.load(ROOT / "tests" / "data" / "format_2.npz")
    assert fit.latent == ("effects",) and fit.outer.means.shape[1] == 1
    assert fit.mixture.means.shape[1] == 9 and fit.status == il.Status.CONVERGED
    assert_answer(fit, funnel_answer(SCORES))


@pytest.mark.parametrize(
    ("form", "mean", "variance", "link"),
    [("chain", 0, 1, 0.6), ("tables", special.digamma(3), special.polygamma(1, 3), 0)],
)
def test_large_fields_of_format_version_2_open_whole(form, mean, variance, link):
    """A standard normal level plus an AR(1) field, or plus logs of gamma variables.

    The files have the arrays of a large fit, but only 12 entries, so that they are small.
    """
    fit = il.load(ROOT / "tests" / "data" / f"format_2_{form}.npz")
    assert fit.reliable and fit.log_evidence == pytest.approx(0, abs=0.01)
    draws = fit.sample(KEY, 8000)
    field = np.asarray(draws["field"] - draws["level"][:, None])
    assert_moments(draws["level"], 0, 1, 0.05)
    assert_moments(field, mean, variance**0.5, 0.05)
    np.testing.assert_allclose(np.diag(np.corrcoef(field.T), 1), link, atol=0.05)


def test_a_large_field_of_format_version_4_opens_whole():
    """Five logs of gamma variables and a standard normal, in the arrays of a large fit."""
    fit = il.load(ROOT / "tests" / "data" / "format_4_field.npz")
    assert fit.reliable and fit.log_evidence == pytest.approx(np.log(32 * (2 * np.pi) ** 0.5), 1e-3)
    draws = fit.sample(KEY, 8000)
    assert_moments(draws["other"], 0, 1, 0.05)
    assert_moments(np.exp(draws["x"]), 3, 3**0.5, 0.05)


@either_fit
def test_plots_and_arviz(make_fit, lenient):
    fit = make_fit()
    axes = plot.corner(fit, ["scale", "effects[1]"], axes=Figure().subplots(2, 2))
    assert [ax.get_xlabel() for ax in axes[-1]] == ["scale", "effects[1]"]
    posterior = il.to_arviz(KEY, fit, 50).posterior
    assert posterior["effects"].shape == (1, *fit.sample(KEY, 50)["effects"].shape)


def test_a_fit_continues_on_new_data_with_a_bar_and_leaves_blas_as_it_was(capsys):
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        fit = il.fit(funnel, POSITION, args=(2 * SCORES,), warm_start=small_fit(), progress=True)
        assert threadpoolctl.threadpool_info() == before
    assert fit.latent == ("effects",) and "L1 error" in capsys.readouterr().err
    assert_answer(fit, funnel_answer(2 * SCORES))
    fit = il.fit_numpyro(funnel_model, args=(1.1 * MANY_SCORES,), warm_start=large_fit())
    assert_answer(fit, funnel_answer(1.1 * MANY_SCORES))


@pytest.mark.slow
def test_a_batch_under_vmap_and_jit_with_the_gradient_of_the_evidence(tmp_path):
    scores = np.stack([SCORES, 2 * SCORES, np.nan * SCORES]).astype(np.float32)

    def fit_all(scores):
        fits = il.fit_batch(funnel, POSITION, args=(scores,), chunk_size=3, **OPTIONS)
        return fits.log_evidence[0], fits

    gradient, fits = jax.jit(jax.grad(fit_all, has_aux=True))(scores)
    assert fits.reliable.tolist() == [True, True, False]
    assert fits.sample(KEY, 4)["effects"].shape == (3, 4, 8)
    il.save(tmp_path / "batch.npz", fits)
    for index in range(2):
        assert_answer(il.load(tmp_path / "batch.npz")[index], funnel_answer(scores[index]))
    np.testing.assert_allclose(gradient[0], funnel_answer(SCORES)[1][1:] - SCORES, atol=0.05)


@pytest.mark.slow
def test_export_for_cuda(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def program(scores):
        fit = il.fit(funnel, POSITION, args=(scores,), **OPTIONS)
        return jax.tree.leaves((fit, fit.sample(KEY, 7)))

    exported = jax.export.export(jax.jit(program), platforms=["cuda"])(SCORES.astype(np.float32))
    text = exported.mlir_module()
    assert "cusolver" in text and "lapack" not in text and "callback" not in text
