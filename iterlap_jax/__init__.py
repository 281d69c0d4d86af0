"""Gaussian-mixture posteriors, evidence and a verdict, by iterated Laplace approximation."""

from iterlap_jax import examples, plot
from iterlap_jax._adapters.arviz import to_arviz
from iterlap_jax._adapters.blackjax import blackjax_irmh, blackjax_nuts_start, blackjax_vi
from iterlap_jax._adapters.each import fit_each
from iterlap_jax._adapters.numpyro import (
    fit_numpyro,
    numpyro_logdensity,
    numpyro_nuts_start,
    to_numpyro,
)
from iterlap_jax._adapters.pymc import fit_pymc
from iterlap_jax._adapters.pymc_sample import sample_pymc
from iterlap_jax._diagnosis.status import Status
from iterlap_jax._fitting.laplace import Laplace
from iterlap_jax._fitting.paper.methods import IterLap, ModIterLap
from iterlap_jax._fitting.refined.method import RefinedIterLap
from iterlap_jax._model.constraints import (
    greater_than,
    interval,
    less_than,
    ordered,
    positive,
    simplex,
)
from iterlap_jax._results.grid import compare_on_grid, grid
from iterlap_jax._results.io import load, save
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._results.montecarlo import importance_sample, independence_mh
from iterlap_jax._results.ranking import compare
from iterlap_jax._results.result import Fit, UnreliableFitWarning
from iterlap_jax._running.batch import fit_batch
from iterlap_jax._running.fit import fit

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "GaussianMixture",
    "IterLap",
    "Laplace",
    "ModIterLap",
    "RefinedIterLap",
    "Status",
    "UnreliableFitWarning",
    "blackjax_irmh",
    "blackjax_nuts_start",
    "blackjax_vi",
    "compare",
    "compare_on_grid",
    "examples",
    "fit",
    "fit_batch",
    "fit_each",
    "fit_numpyro",
    "fit_pymc",
    "greater_than",
    "grid",
    "importance_sample",
    "independence_mh",
    "interval",
    "less_than",
    "load",
    "numpyro_logdensity",
    "numpyro_nuts_start",
    "ordered",
    "plot",
    "positive",
    "sample_pymc",
    "save",
    "simplex",
    "to_arviz",
    "to_numpyro",
]
