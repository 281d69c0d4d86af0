"""A fit by chains is a `Fit`: all that works on one works on it."""

import os
import pickle
import signal

import arviz
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import iterlap_jax as il
from iterlap_jax._running import progress
from tests.chain_fits import ARC_MOMENTS, arc, arc_fit, on_plane
from tests.helpers import KEY, ROOT, assert_moments, assert_trees_close
from tests.hierarchies import small_fit
from tests.shared_fit import rough_fit


def test_arviz_gets_the_true_chains_and_agrees_on_their_figures():
    fit = arc_fit()
    data = il.to_arviz(KEY, fit)
    assert data.posterior["x"].shape[0] == 4 and not data.sample_stats["diverging"].any()
    sizes = arviz.ess(data, method="bulk"), arviz.ess(data, method="tail", prob=(0.05, 0.95))
    assert min(size["x"].min() for size in sizes) == pytest.approx(
        float(fit.diagnostics.ess), rel=0.02
    )
    assert arviz.rhat(data)["x"].max() == pytest.approx(float(fit.diagnostics.r_hat), abs=5e-4)
    points = data.posterior["x"].values[0, :5]
    np.testing.assert_allclose(data.sample_stats["lp"][0, :5], jax.vmap(arc)(points), atol=1e-4)


def test_other_sizes_for_arviz_add_no_effective_draws():
    fit = arc_fit()
    assert il.to_arviz(KEY, fit, 50, num_chains=1).posterior["x"].shape == (1, 50, 2)
    whole = il.to_arviz(KEY, fit)
    longer = il.to_arviz(KEY, fit, 3 * whole.posterior.sizes["draw"])
    np.testing.assert_allclose(arviz.ess(longer)["x"], arviz.ess(whole)["x"], rtol=0.1)


def test_no_draw_repeats_before_all_have_been_given():
    fit = arc_fit()
    made = il.to_arviz(KEY, fit).posterior["x"].values[..., 0].ravel()
    draws = np.asarray(fit.sample(KEY, 2 * len(made)))[:, 0]
    for half in draws.reshape(2, -1):
        np.testing.assert_array_equal(np.sort(half), np.sort(made))
    np.testing.assert_array_equal(jax.jit(lambda fit: fit.sample(KEY, 9))(fit)[:, 0], draws[:9])
    assert fit.sample(KEY, 0).shape == (0, 2)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.log_prob(np.zeros(2)),
        lambda fit: jax.jit(lambda x: fit.log_prob(x))(np.zeros(2)),
        lambda fit: il.importance_sample(KEY, arc, fit, 100),
        lambda fit: il.independence_mh(KEY, arc, fit, 100),
        lambda fit: il.blackjax_irmh(arc, fit),
        il.to_numpyro,
    ],
)
def test_uses_of_a_mixture_that_failed_its_checks_warn(use, lenient):
    with pytest.warns(il.UnreliableFitWarning, match="mixture, which failed its checks") as caught:
        use(arc_fit())
    assert "iterlap_jax" not in os.path.relpath(caught[0].filename, ROOT)


def test_a_mixture_that_passed_gives_no_warning():
    fit = on_plane("arc", method=il.RefinedIterLap())
    assert fit.drawn_by == "chains" and fit.log_prob([0, 0]) == pytest.approx(
        float(arc([0, 0])), abs=0.2
    )


def test_saving_and_pickling(tmp_path):
    fit = arc_fit()
    il.save(tmp_path / "fit.npz", fit)
    for copy in (il.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert copy.drawn_by == "chains" and copy.summary() == fit.summary()
        assert_trees_close(copy, fit, rtol=0)


def test_a_file_of_format_version_3_opens_whole():
    fit = il.load(ROOT / "tests" / "data" / "format_3.npz")
    assert fit.drawn_by == "chains" and fit.reliable and fit.diagnostics.ess >= 400
    assert abs(fit.log_evidence) < 4 * fit.log_evidence_error and "Also tried" in fit.summary()
    assert_moments(fit.sample(KEY, 4000), *ARC_MOMENTS)
    assert il.to_arviz(KEY, fit).sample_stats["diverging"].shape[0] == 4


def test_every_kind_of_fit_has_the_figures_of_its_draws():
    older = [il.load(ROOT / "tests" / "data" / f"format_{version}.npz") for version in (1, 2)]
    for fit, name in zip(
        [rough_fit(), small_fit(), *older], 2 * ["mixture", "nested"], strict=True
    ):
        figures = fit.diagnostics
        assert fit.drawn_by == name and 100 < figures.ess <= 2049
        assert figures.r_hat == 1 and figures.num_divergences == 0


def test_plots_comparing_and_continuing():
    fit = arc_fit()
    assert il.plot.corner(fit, axes=Figure().subplots(2, 2))[1, 0].get_ylabel() == "x[1]"
    assert len(il.plot.forest(fit, ax=Figure().subplots()).get_yticks()) == 2
    assert il.plot.history(fit, ax=Figure().subplots()).lines
    continued = on_plane("arc", chains=None, method=il.RefinedIterLap(), warm_start=fit)
    ranking = il.compare({"chains": fit, "mixture": continued})
    np.testing.assert_allclose(ranking.probability, 0.5, atol=0.04)


def test_the_bar_shows_the_effective_draws_and_changes_nothing(capsys):
    assert on_plane("arc", progress=True).log_evidence == arc_fit().log_evidence
    assert "400/400 effective draws" in capsys.readouterr().err


def test_ctrl_c_stops_the_chains(monkeypatch):
    def press(*_):
        signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(progress.Bar, "show_chains", press)
    with pytest.raises(KeyboardInterrupt):
        on_plane("arc", progress=True)
    monkeypatch.undo()
    assert on_plane("arc").log_evidence == arc_fit().log_evidence
