"""Fit PyMC models."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from iterlap_jax._adapters.model import Values, prepare
from iterlap_jax._adapters.pymc_backend import name_impossible
from iterlap_jax._adapters.pymc_model import data_of, float_type_of, trace_model
from iterlap_jax._checks import require
from iterlap_jax._fitting.method import Method
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._results.precision import kept_in_float64, local_x64
from iterlap_jax._results.result import Fit
from iterlap_jax._running.fit import DEFAULT_METHOD, execute
from iterlap_jax._running.inputs import read_options
from iterlap_jax._running.meshes import outside_meshes


def fit_pymc(
    model: Any = None,
    *,
    key: Array | None = None,
    method: Method = DEFAULT_METHOD,
    position: Values | None = None,
    starts: Values | None = None,
    progress: bool = False,
    warm_start: Fit | None = None,
    jit: bool | None = None,
    latent: Iterable[str] | None = None,
    chains: bool | None = None,
    max_evaluations: int | None = None,
) -> Fit:
    """Fit the posterior of a PyMC model. Draws are dicts that include its deterministics.

    The fit has the model's precision, usually float64. JAX's settings are left alone: if x64 is
    off, the fit holds and returns NumPy arrays.

    Args:
        model: A `pm.Model`, with the values that its `pm.Data` have now. None means the model of
            the enclosing `with` block.
        key: As in `fit`.
        method: As in `fit`.
        position: Starting values for some or all free variables, on their own scales. The others
            start at the model's initial point.
        starts: More starts for all of them, with a leading axis. None means 0 in unconstrained
            space.
        progress: As in `fit`.
        warm_start: As in `fit`.
        jit: As in `fit`.
        latent: As in `fit_numpyro`, by the names of free variables.
        chains: As in `fit`.
        max_evaluations: As in `fit`.

    Raises:
        ValueError: Naming the variable, if it is discrete and not observed, or needs an operation
            that has no JAX form, a minibatch, or an index out of range.
    """
    model, options = _read_model(model), read_options(jit, progress, chains, max_evaluations)
    needs_x64 = float_type_of(model) == np.float64 and not has_x64()
    precision = local_x64(key, position, starts) if needs_x64 else contextlib.nullcontext()
    with outside_meshes(), precision:
        traced = trace_model(model)
        inputs, choice = prepare(traced, key, method, position, starts, warm_start, latent)
        origin = traced.origin(lambda: data_of(model), lambda: name_impossible(model))
        fit = execute(inputs, options, choice, warm_start, origin)
    return kept_in_float64(fit) if needs_x64 else fit


def _read_model(model: Any) -> Any:
    pymc = require("pymc", "pymc")
    if model is None:
        model = pymc.Model.get_context(error_if_none=False)
    if isinstance(model, pymc.Model):
        return model
    if type(model).__module__.startswith("bambi"):
        raise TypeError("model is a Bambi model: call model.build(), and fit model.backend.model")
    raise TypeError(
        f"model must be a pm.Model, or None inside `with pm.Model():`; got {type(model).__name__}"
    )
