"""What the file of a PyMC fit holds."""

import pickle

import numpy as np
import pymc as pm
import pytest

import iterlap_jax as il
from tests.helpers import KEY
from tests.test_file_contents import TOWNS, traces_of, unpacked

YEARS = np.array([2021, 2022])
DAYS = np.array(["2021-03-01", "2021-03-02"], "datetime64[D]")


def regression():
    with pm.Model(coords={"year": YEARS, "day": DAYS}) as model:
        x, y = (pm.Data(name, values, dims="rows") for name, values in TOWNS["Alta"].items())
        slopes = pm.Normal("slopes", dims=("year", "day"))
        pm.Normal("outcome", pm.Deterministic("line", slopes.sum() * x), observed=y)
    return model


def test_a_single_fit_keeps_its_labels_and_none_of_its_data(tmp_path):
    fit, path = il.fit_pymc(regression()), tmp_path / "fit.npz"
    with pytest.warns(UserWarning, match="without the data .*x.*; the sites line"):
        il.save(path, fit, data=False)
    assert not [x for x in traces_of(TOWNS["Alta"]) if x in unpacked(path)]
    loaded = il.load(path)
    assert loaded.summary(["slopes"]).splitlines()[:6] == fit.summary(["slopes"]).splitlines()[:6]
    posterior = il.to_arviz(KEY, loaded, 5).posterior
    assert posterior["slopes"].sel(year=2021, day=DAYS[1]).shape == (1, 5)


def test_part_of_a_batch_holds_nothing_of_the_others(tmp_path):
    # The model itself holds the first of these, and the longest gives the starts.
    fits = il.fit_each(regression(), {name: TOWNS[name] for name in ("Alta", "Hamar", "Moss")})
    path, others = tmp_path / "fits.npz", traces_of(TOWNS["Alta"]) + traces_of(TOWNS["Hamar"])
    il.save(path, fits[["Moss"]])
    for content in unpacked(path), pickle.dumps(fits[["Moss"]]):
        assert not [x for x in others if x in content]
    own = il.to_arviz(KEY, il.load(path)["Moss"], 2)
    assert np.array_equal(own.constant_data["x"], TOWNS["Moss"]["x"])
    with pytest.warns(UserWarning, match="without the data"):
        il.save(path, fits, data=False)
    assert not [x for x in others + traces_of(TOWNS["Moss"]) if x in unpacked(path)]
