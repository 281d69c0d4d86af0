"""Models of the kinds in PyMC's and Bambi's galleries.

The real data ship with statsmodels, which credits their sources.
"""

from pathlib import Path
from typing import Any

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import statsmodels

from benchmarks.change_point import COUNTS, YEARS

_CAR_PREDICTORS = (
    *("wb", "length", "width", "height", "weight", "eng_cc", "bore", "stroke", "comp.ratio"),
    *("hp", "rpm", "city_mpg", "hw_mpg"),
)


def _table(path: str) -> pd.DataFrame:
    return pd.read_csv(Path(statsmodels.__file__).parent / path)


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / x.std(0)


def epilepsy() -> pm.Model:
    """Model seizure counts as negative binomial, with an intercept and a slope for each patient."""
    data = _table("genmod/tests/results/epil.csv")
    data["t"] = (data.period - 2.5) / 1.5
    model = bambi.Model("y ~ lbase*trt + lage + t + (t|subject)", data, family="negativebinomial")
    model.build()
    return model.backend.model


def horseshoe() -> pm.Model:
    """Regress car prices on 13 predictors, under a regularised horseshoe."""
    names = list(_CAR_PREDICTORS)
    data = _table("gam/tests/results/autos.csv").dropna(subset=[*names, "price"])
    x = _standardised(data[names].to_numpy())
    y = _standardised(np.log(data.price.to_numpy()))
    with pm.Model(coords={"predictor": names}) as model:
        sigma = pm.HalfNormal("sigma", 1)
        tau = pm.HalfStudentT("tau", 2, 4 / 9 * sigma / np.sqrt(len(y)))
        local = pm.HalfStudentT("local", 5, dims="predictor")
        slab = pm.InverseGamma("slab", 1, 1)
        scale = tau * local * pm.math.sqrt(slab / (slab + (tau * local) ** 2))
        beta = pm.Deterministic("beta", pm.Normal("z", dims="predictor") * scale, dims="predictor")
        pm.Normal("y", pm.Normal("intercept") + x @ beta, sigma, observed=y)
    return model


def media_mix() -> pm.Model:
    """Model adstock and saturation by firm, with Grunfeld's value and capital as the channels."""
    data = _table("datasets/grunfeld/grunfeld.csv")

    def by_year_and_firm(column: str) -> np.ndarray:
        values = data.pivot(index="year", columns="firm", values=column).to_numpy()
        return values / values.max(0)

    channels = ["value", "capital"]
    x = np.stack([by_year_and_firm(channel) for channel in channels], -1)
    lagged = np.stack([np.pad(x, [(lag, 0), (0, 0), (0, 0)])[: len(x)] for lag in range(4)])
    with pm.Model(coords={"firm": sorted(data.firm.unique()), "channel": channels}) as model:
        weights = pm.Beta("decay", 1, 3, dims="channel") ** np.arange(4)[:, None]
        stock = (lagged * (weights / weights.sum(0))[:, None, None]).sum(0)
        response = pm.math.tanh(pm.Gamma("steepness", 3, 1, dims="channel") * stock / 2)
        spread = pm.HalfNormal("spread", 0.5, dims="channel")
        own = spread * pm.Normal("z", dims=("firm", "channel"))
        effect = pm.math.exp(pm.Normal("level", -1, 1, dims="channel") + own)
        mean = pm.Normal("base", 0, 0.5, dims="firm") + (response * effect).sum(-1)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 0.5), observed=by_year_and_firm("invest"))
    return model


def frailty() -> pm.Model:
    """Model survival after a bone marrow transplant as Weibull, with an effect for each patient."""
    data = _table("duration/tests/results/bmt.csv")
    group, names = pd.factorize(data.Group)
    years = data["T"].to_numpy() / 365
    last_seen = np.where(data.Status == 0, years, np.inf)
    with pm.Model(coords={"group": names, "patient": data.index}) as model:
        own = pm.HalfNormal("spread", 1) * pm.Normal("z", dims="patient")
        shape = pm.Gamma("shape", 2, 1)
        scale = pm.math.exp(pm.Normal("level", 0, 2, dims="group")[group] + own)
        time = pm.Weibull.dist(shape, scale)
        pm.Censored("years", time, lower=None, upper=last_seen, observed=years)
    return model


def latent_gp() -> pm.Model:
    """Model simulated counts under a Matérn process of 55 points."""
    y = COUNTS.reshape(-1, 2).sum(1)
    with pm.Model() as model:
        height = pm.HalfNormal("height", 2)
        kernel = height**2 * pm.gp.cov.Matern52(1, pm.InverseGamma("length", 5, 10))
        log_rate = pm.gp.Latent(cov_func=kernel).prior("f", X=np.arange(55.0)[:, None] / 5)
        pm.Poisson("y", pm.math.exp(log_rate), observed=y)
    return model


def change_point(prior: Any = pm.Uniform) -> pm.Model:
    """Model a change of rate, so that the density jumps as the change passes a year.

    Under `pm.DiscreteUniform` the change is a discrete variable.
    """
    with pm.Model() as model:
        is_early = prior("change", 0, 109) >= YEARS
        rate = pm.math.switch(is_early, pm.Exponential("early", 1), pm.Exponential("late", 1))
        pm.Poisson("y", rate, observed=COUNTS)
    return model
