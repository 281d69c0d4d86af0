"""`fit_each` with a PyMC model."""

import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import iterlap_jax as il
from tests.helpers import KEY, assert_moments, quietly
from tests.members import DATASETS, GOOD, centred_answer


def test_a_model_that_centres_and_counts_its_rows():
    first = GOOD["short"]
    with pm.Model(coords={"rows": ["a", "b", "c"], "term": ["level", "slope"]}) as model:
        x, y = (pm.Data(name, values, dims="rows") for name, values in first.items())
        b = pm.Normal("b", 0, 3 / y.shape[0] ** 0.25, dims="term")
        line = pm.Deterministic("line", b[0] + b[1] * (x - x.mean()), dims="rows")
        pm.Normal("outcome", line, observed=y, dims="rows")
    fits = quietly(il.fit_each, model, DATASETS)
    assert fits.reliable.tolist() == [label in GOOD for label in DATASETS]
    assert fits["uneven"].status == il.Status.BAD_DATA and fits.log_evidence.dtype == np.float64
    for label, data in GOOD.items():
        log_z, mean, sd = centred_answer(**data)
        assert fits[label].log_evidence == pytest.approx(log_z, abs=0.01)
        assert_moments(fits.sample(KEY, 4000)["b"][fits.labels.index(label)], mean, sd)
    assert "b[slope]" in fits.summary() and len(fits._space.roster.groups) == 2
    assert list(il.to_arviz(KEY, fits, 4000).posterior["term"]) == ["level", "slope"]
    own = il.to_arviz(KEY, fits["long"], 20)
    assert own.log_likelihood["outcome"].shape == own.posterior["line"].shape == (1, 20, 300)
    assert np.array_equal(own.constant_data["x"], GOOD["long"]["x"])
    same = il.compare({"one": fits, "copy": pickle.loads(pickle.dumps(fits))})
    assert same.log_bayes_factor[1, 1] == 0 and "different values" not in repr(same)
    assert fits.to_dataframe().loc["long"].loc["b[slope]", "sd"] == pytest.approx(sd[1], rel=0.05)
    assert np.array_equal(x.get_value(), first["x"]) and model.dim_lengths["rows"].eval() == 3


def test_indices_trends_and_bounds_follow_each_member():
    random = np.random.default_rng(0)
    datasets = [{"group": np.arange(n) % 2, "y": random.normal(size=n)} for n in (4, 7, 5, 5)]
    datasets[2]["group"], datasets[3]["group"] = datasets[2]["group"] + 1, np.full(5, 0.5)
    with pm.Model() as model:
        group, y = (pm.Data(name, values) for name, values in datasets[0].items())
        pm.Uniform("above", y.max(), y.max() + 1)
        trend = pm.Normal("trend") * pm.math.cumsum(pm.math.ones_like(y)) / y.shape[0]
        pm.Normal("outcome", pm.Normal("effects", shape=2)[group] + trend, observed=y)
    fits = quietly(il.fit_each, model, datasets)
    assert (
        fits.status[2:].tolist() == [il.Status.BAD_DATA] * 2
        and "out of bounds" in fits[2].summary()
    )
    for at, (group, y) in enumerate(map(dict.values, datasets[:2])):
        times = np.arange(1, len(y) + 1) / len(y)
        cov = np.eye(len(y)) + (group[:, None] == group) + np.outer(times, times)
        assert fits.log_evidence[at] == pytest.approx(
            stats.multivariate_normal(cov=cov).logpdf(y), abs=0.03
        )
        assert_moments(fits.sample(KEY, 4000)["above"][at], y.max() + 0.5, 12**-0.5)


def test_refusals_name_the_member():
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(3), dims="rows")
        pm.Normal("outcome", pm.Normal("effects", dims="rows"), observed=y)
    with pytest.raises(ValueError, match=r"datasets\['b'\] has the shape \(2,\) for 'effects'"):
        il.fit_each(model, {"a": {"y": np.ones(4)}, "b": {"y": np.ones(2)}})
    with pytest.raises(TypeError, match=r"datasets\[0\] does not suit the model: 'z' is none of"):
        il.fit_each(model, [{"z": np.ones(3)}])
