"""What tables and pictures show: the names that are asked for, or else the model's own first."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from numpyro.infer.reparam import LocScaleReparam

import iterlap_jax as il
from tests.members import regressions

pytestmark = pytest.mark.usefixtures("lenient")
GROUP = np.repeat(np.arange(110), 2)
Y = np.random.default_rng(0).normal(np.random.default_rng(1).normal(size=110)[GROUP])


def mixed_model():
    scale = numpyro.sample("scale", dist.HalfNormal())
    with numpyro.plate("groups", 110), numpyro.handlers.reparam(config={"u": LocScaleReparam(0)}):
        u = numpyro.sample("u", dist.Normal(0, scale))
    fitted = numpyro.deterministic("fitted", numpyro.sample("level", dist.Normal()) + u[GROUP])
    numpyro.deterministic("one", (scale + 1 / 3) - scale)
    numpyro.sample("y", dist.Normal(fitted), obs=Y)


@functools.cache
def mixed_fit():
    return il.fit_numpyro(mixed_model)


def rows_of(text):
    return [line.split()[0] for line in text.split("\n\n")[1].splitlines()[1:]]


def test_the_default_table_leads_with_the_models_own_parameters():
    text, short = mixed_fit().summary(), ["[0]", "[1]", "[2]"]
    effects, fitted = ([name + at for at in short] + ["and"] for name in ("u", "fitted"))
    assert rows_of(text) == ["scale", "level", "one", *effects, *fitted, "Not"]
    assert "Not shown unless named: u_decentered." in text


def test_the_default_forest_says_what_it_leaves_out():
    ax = il.plot.forest(mixed_fit(), ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["scale", "level", "one"]
    assert ax.get_xlabel().endswith("Not shown: u")


def test_names_choose_the_rows_and_their_order():
    fit = mixed_fit()
    names = ["fitted[7]", "level", *(f"u_decentered[{at}]" for at in range(110))]
    assert rows_of(fit.summary(["fitted[7]", "level", "u_decentered"])) == names
    assert fit.to_dataframe(["fitted[7]", "level", "u_decentered"]).index.tolist() == names
    lines = [line.split() for line in fit.summary().splitlines()]
    assert fit.summary("level").split("\n\n")[1].splitlines()[1].split() in lines
    with pytest.raises(ValueError, match=r"names holds 'levels', but the parameters are \["):
        fit.summary(["levels"])


def test_names_of_a_batch():
    text = regressions().summary(["b[1]"])
    assert "b[1]" in text and "b[0]" not in text
    assert set(regressions().to_dataframe("b[1]").index.get_level_values("parameter")) == {"b[1]"}
