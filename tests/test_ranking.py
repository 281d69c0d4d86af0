"""Models ranked by evidence, against closed forms."""

import dataclasses
import functools
from html.parser import HTMLParser

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import iterlap_jax as il
from tests.helpers import normal_mean_answers

pytestmark = pytest.mark.usefixtures("lenient")
Y = np.random.default_rng(0).normal(0.5, 1, 10)


def model(prior, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", prior)), obs=y)


@functools.cache
def fit_with(prior_sd):
    return il.fit_numpyro(model, args=(dist.Normal(0, prior_sd), Y))


def with_evidence(value, error=0.01, reliable=True):
    figures = {"log_evidence": value, "log_evidence_error": error, "reliable": reliable}
    return dataclasses.replace(fit_with(1.0), **jax.tree.map(np.asarray, figures))


def test_bayes_factors_and_probabilities():
    sds = {"vague": 30.0, "tight": 0.1, "fair": 1.0}
    found = il.compare({name: fit_with(sd) for name, sd in sds.items()})
    assert found.names == ("fair", "tight", "vague")
    exact = np.array([normal_mean_answers(Y, sds[name])[0] for name in found.names])
    np.testing.assert_allclose(found.log_bayes_factor, exact - exact[0], atol=0.01)
    np.testing.assert_allclose(found.probability, special.softmax(exact), atol=0.005)
    assert found.reliable.all() and not found.within_error.any()
    assert [line.split()[0] for line in str(found).splitlines()[1:]] == list(found.names)


def test_the_table_marks_ties_unreliable_fits_and_failures():
    found = il.compare(
        {
            "failed": with_evidence(np.nan, np.nan, False),
            "far": with_evidence(-9000.0),
            "shaky": with_evidence(-3.0, reliable=False),
            "close": with_evidence(-1.09, 0.04),
            "best": with_evidence(-1.0, 0.03),
        }
    )
    assert found.names == ("best", "close", "shaky", "far", "failed")
    assert found.within_error.tolist() == [False, True, False, False, False]
    assert np.nansum(found.probability) == pytest.approx(1) and np.isnan(found.probability[-1])
    _, best, close, shaky, far, failed, *notes = repr(found).splitlines()
    assert best.split() == ["best", "-1.000", "±", "0.030", "0", "1", "0.488"]
    assert "-0.090 ± 0.050" in close and close.endswith("within error of best")
    assert shaky.endswith("NOT RELIABLE") and failed.split() == ["failed", "FAILED"]
    assert "6.1e-3909" in far
    assert "Do not trust" in " ".join(notes)


@pytest.mark.parametrize(
    "flat", [dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal().mask(False)]
)
def test_an_improper_prior_is_not_ranked_even_after_saving(flat, tmp_path):
    fit = il.fit_numpyro(model, args=(flat, Y))
    il.save(tmp_path / "fit.npz", fit)
    for own in fit, il.load(tmp_path / "fit.npz"):
        assert "The evidence cannot compare models: the prior of mean" in own.summary()
        found = il.compare({"flat": own, "proper": fit_with(1.0)})
        assert found.names == ("proper", "flat") and found.log_evidence[1] > found.log_evidence[0]
        np.testing.assert_equal(found.probability, [1, np.nan])
        assert "improper prior" in str(found)
    assert "cannot compare" not in fit_with(1.0).summary()


def test_models_of_different_data_are_pointed_out():
    others = (il.fit_numpyro(model, args=(dist.Normal(0, 1.0), y)) for y in (Y[::-1], 2 * Y))
    reordered, scaled = (str(il.compare({"a": fit_with(1.0), "b": other})) for other in others)
    assert "different values" in scaled and "different values" not in reordered


def test_names_stay_text_in_html():
    name = '<script>alert("x")</script> & $a$'
    page = il.compare({name: with_evidence(0.0), "<b>": with_evidence(-0.001)})._repr_html_()
    parser, tags, texts = HTMLParser(), set(), []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(page)
    assert tags <= {"div", "table", "thead", "tbody", "tr", "th", "td", "p", "span"}
    assert f"within error of {name}" in "".join(texts) and "<b>" in texts


def test_bad_input():
    fit = fit_with(1.0)
    with pytest.raises(TypeError, match="dict of fits by name, got list"):
        il.compare([fit])
    with pytest.raises(ValueError, match="at least one"):
        il.compare({})
    with pytest.raises(TypeError, match=r"fits\['b'\] must be a result"):
        il.compare({"a": fit, "b": -3.0})
    with pytest.raises(ValueError, match=r"fits\['many'\] must be one fit"):
        il.compare({"one": fit, "many": jax.tree.map(lambda leaf: leaf[None], fit)})
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda fit: il.compare({"a": fit}))(fit)
