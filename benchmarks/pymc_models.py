"""Five posteriordb posteriors for PyMC, the first three hierarchical and two through Bambi.

Each builder gives the model, and a function from its draws to the values that the reference
describes. A hierarchical one is centred or not, which leaves its posterior the same.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import bambi
import numpy as np
import pandas as pd
import pymc as pm

from benchmarks import hierarchical_models, posterior_models

Values = dict[str, np.ndarray]
Built = tuple[pm.Model, Callable[[Values], Values]]


def _effects(name: str, mean: Any, sd: Any, size: int, is_centred: bool) -> Any:
    if is_centred:
        return pm.Normal(name, mean, sd, shape=size)
    return pm.Deterministic(name, mean + sd * pm.Normal(f"{name}_offset", shape=size))


def _through_bambi(formula: str, frame: pd.DataFrame, **options: Any) -> pm.Model:
    model = bambi.Model(formula, frame, center_predictors=False, **options)
    model.build()
    return model.backend.model


def radon(data: Values, is_centred: bool) -> Built:
    frame = pd.DataFrame(
        {name: data[name] for name in ("log_radon", "floor_measure", "county_idx")}
    )
    wide, scale = bambi.Prior("Normal", mu=0, sigma=10), bambi.Prior("HalfNormal", sigma=1)
    priors = {"Intercept": wide, "floor_measure": wide, "sigma": scale}
    priors["1|county_idx"] = bambi.Prior("Normal", mu=0, sigma=scale)

    def described(draws: Values) -> Values:
        return {
            "mu_alpha": draws["Intercept"],
            "alpha": draws["Intercept"][:, None] + draws["1|county_idx"],
            "sigma_alpha": draws["1|county_idx_sigma"],
            "beta": draws["floor_measure"],
            "sigma_y": draws["sigma"],
        }

    formula = "log_radon ~ floor_measure + (1|county_idx)"
    return _through_bambi(formula, frame, priors=priors, noncentered=not is_centred), described


def seeds(data: Values, is_centred: bool) -> Built:
    columns = {"0": 1, "1": data["x1"], "2": data["x2"], "12": data["x1"] * data["x2"]}
    with pm.Model() as model:
        fixed = sum(pm.Normal(f"alpha{name}", 0, 1000) * x for name, x in columns.items())
        plates = _effects("b", 0, pm.Gamma("tau", 1e-3, 1e-3) ** -0.5, len(data["n"]), is_centred)
        pm.Binomial("n", data["N"], logit_p=fixed + plates, observed=data["n"])
    return model, dict


def poisson_sites(data: Values, is_centred: bool) -> Built:
    with pm.Model() as model:
        mean, sd = pm.Normal("mu_alpha", 0, 10), pm.Uniform("sd_alpha", 0, 5)
        sites = _effects("alpha", mean, sd, int(data["nsite"]), is_centred)
        pm.Poisson("obs", pm.math.exp(sites[data["obssite"] - 1]), observed=data["obs"])
    return model, dict


def dugongs(data: Values, _: bool) -> Built:
    with pm.Model() as model:
        top, gap = pm.Normal("alpha", 0, 1000), pm.Normal("beta", 0, 1000)
        mean = top - gap * pm.Uniform("lambda", 0.5, 1) ** data["x"]
        pm.Normal("Y", mean, tau=pm.Gamma("tau", 1e-4, 1e-4), observed=data["Y"])
    return model, dict


def kid_scores(data: Values, _: bool) -> Built:
    frame = pd.DataFrame({name: data[name] for name in ("kid_score", "mom_hs", "mom_iq")})
    slopes = ["Intercept", "mom_hs", "mom_iq", "mom_hs:mom_iq"]
    priors = {name: bambi.Prior("Flat") for name in slopes}
    priors["sigma"] = bambi.Prior("HalfCauchy", beta=2.5)
    model = _through_bambi("kid_score ~ mom_hs * mom_iq", frame, priors=priors)
    return model, lambda draws: {"all": np.column_stack([draws[n] for n in [*slopes, "sigma"]])}


class Case(NamedTuple):
    build: Callable[[Values, bool], Built]
    file: str
    # Whether its authors, or Bambi by default, centre it. None if it is not hierarchical.
    is_centred: bool | None = None


CASES = {
    "radon": Case(radon, "radon_mn-radon_variable_intercept_centered", False),
    "seeds": Case(seeds, "seeds_data-seeds_model", True),
    "Poisson sites": Case(poisson_sites, "GLMM_data-GLMM1_model", True),
    "dugongs": Case(dugongs, "dugongs_data-dugongs_model"),
    "kid scores": Case(kid_scores, posterior_models.MODELS["kid scores"].file),
}


def load(folders: list[Path], name: str, is_centred: bool) -> tuple[pm.Model, Any]:
    """The model, and a function from its draws to the worst errors of a mean and of a spread."""
    case = CASES[name]
    folder = next(folder for folder in folders if (folder / f"{case.file}.json").exists())
    content = json.loads((folder / f"{case.file}.json").read_text())
    model, described = case.build({k: np.array(v) for k, v in content["data"].items()}, is_centred)
    if name in posterior_models.MODELS:
        flat = posterior_models.load(folder, name)
        return model, lambda draws: flat.errors_of(described(draws)["all"])
    by_site = hierarchical_models.load(folder, case.file)
    return model, lambda draws: by_site.errors(described(draws))
