"""Plots show the right numbers, on the axes that they are given."""

import dataclasses
import io

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from matplotlib.figure import Figure
from scipy import stats

import iterlap_jax as il
from iterlap_jax._model.space import describe
from tests.shared_fit import ARGS, logdensity, rough_fit


def standard_fit(position, constraints=None):
    """A fit whose mixture is a standard normal, with evidence 1."""
    space = describe(position, constraints)
    dim = space.layout.dim
    mixture = il.GaussianMixture([1.0], np.zeros((1, dim)), np.eye(dim)[None])
    return dataclasses.replace(rough_fit(), mixture=mixture, log_evidence=0.0, _space=space)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_overlay_in_constrained_space(ax):
    fit = standard_fit({"scale": 1.0}, il.positive)
    assert (
        il.plot.overlay(lambda p, rate: -rate * p["scale"], fit, args=(1.0,), limits=(-1, 5), ax=ax)
        is ax
    )
    (x, target), (_, fitted), (_, residual) = (line.get_data() for line in ax.lines[:3])
    np.testing.assert_allclose(target, stats.expon.pdf(x), atol=1e-5)
    np.testing.assert_allclose(fitted, stats.lognorm(1).pdf(x), atol=1e-4)
    np.testing.assert_allclose(residual, target - fitted)
    assert ax.get_xlabel() == "scale"


def test_contours_hold_the_stated_mass(ax):
    def shifted(x):
        return norm.logpdf(x[0], 0.5) + norm.logpdf(x[1])

    il.plot.contours(shifted, standard_fit([0, 0]), limits=[(-5, 5), (-5, 5)], ax=ax)
    for contours, centre in zip(ax.collections, [(0.5, 0), (0, 0)], strict=True):
        radii = np.linalg.norm(contours.get_paths()[1].vertices - centre, axis=1)
        np.testing.assert_allclose(radii, stats.chi(2).ppf(0.9), atol=0.03)
    assert ax.lines[-1].get_xydata().tolist() == [[0, 0]]
    with pytest.raises(ValueError, match="needs 2 free scalar parameters"):
        il.plot.contours(logdensity, rough_fit(), args=ARGS)


def test_ordered_densities_fall(ax):
    il.plot.ordered_densities(logdensity, rough_fit(), args=ARGS, ax=ax)
    fitted, target = (line.get_ydata() for line in ax.lines)
    assert (np.diff(target) <= 0).all() and (np.diff(fitted) > 0).any()
    assert target.sum() == pytest.approx(1, abs=0.002)


def test_corner_is_labelled_by_name():
    axes = Figure().subplots(3, 3)
    il.plot.corner(rough_fit(), ["shares[2]", "rate", "shares[0]"], axes=axes)
    assert [ax.get_xlabel() for ax in axes[-1]] == ["shares[2]", "rate", "shares[0]"]
    assert axes[1, 0].get_ylabel() == "rate" and axes[1, 0].get_ylim() == axes[1, 1].get_xlim()
    with pytest.raises(ValueError, match="'tau', but the parameters are"):
        il.plot.corner(rough_fit(), ["tau"])


def test_history(ax):
    il.plot.history(rough_fit(), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [
        [1, jax.device_get(rough_fit().diagnostics.l1_error)]
    ]


def labels_of(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def spread_fit():
    """Independent unit normals: `effects` around 5, -5 and 0, and `scale` around 9."""
    mixture = il.GaussianMixture([1.0], [[5, -5, 0, 9]], np.eye(4)[None])
    fit = standard_fit({"effects": np.zeros(3), "scale": 0.0})
    return dataclasses.replace(fit, mixture=mixture)


def test_forest_shows_quantiles_beside_their_labels(ax):
    assert il.plot.forest(spread_fit(), labels=["Oslo", "$x^$", "Rome"], sort=True, ax=ax) is ax
    assert labels_of(ax) == ["$x^$", "Rome", "Oslo"] and ax.yaxis_inverted()
    medians = np.array([-5, 0, 5])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), medians, atol=0.08)
    for bars, tail in zip(ax.collections, (0.05, 0.25), strict=True):
        ends = np.array(bars.get_segments())[..., 0] - medians[:, None]
        np.testing.assert_allclose(ends, [stats.norm.ppf([tail, 1 - tail])] * 3, atol=0.12)
    assert ax.get_title() == ("" if rough_fit().reliable else "NOT RELIABLE")
    ax.figure.savefig(io.BytesIO())


def test_forest_of_several_parameters(ax):
    il.plot.forest(spread_fit(), ["scale", "effects"], labels={"effects": ["x", "y", "z"]}, ax=ax)
    assert labels_of(ax) == ["scale", "effects[x]", "effects[y]", "effects[z]"]
    with pytest.raises(ValueError, match=r"each row of effects, of shape \(3,\); got 2"):
        il.plot.forest(spread_fit(), labels=["a", "b"])
    with pytest.raises(ValueError, match="labels holds 'tau'"):
        il.plot.forest(spread_fit(), labels={"tau": ["a"]})
    with pytest.raises(ValueError, match=r"names holds 'effects\[3\]'"):
        il.plot.forest(spread_fit(), ["effects[3]"])
