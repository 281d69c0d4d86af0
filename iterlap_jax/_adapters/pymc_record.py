"""The labels and the data of a PyMC model, as its own samplers store them."""

from typing import Any

import jax
import numpy as np

from iterlap_jax._adapters.bambi import Conventions
from iterlap_jax._adapters.model import Values, offsets_among
from iterlap_jax._adapters.pymc_backend import unmasked
from iterlap_jax._model.model_space import ModelSpace
from iterlap_jax._model.program import Program
from iterlap_jax._results.record import Record
from iterlap_jax._unstable.pytensor import is_standard_normal


def record_of(model: Any, conventions: Conventions, space: ModelSpace, terms: Program) -> Record:
    """With its data as they are now."""
    normal = [variable.name for variable in model.free_RVs if is_standard_normal(variable)]
    return Record(
        {name: tuple(axes) for name, axes in model.named_vars_to_dims.items()},
        {name: _as_vector(own) for name, own in model.coords.items() if own is not None},
        *_observed_and_constants(model),
        jax.device_get(terms),  # With x64 off, unpickling would round JAX's arrays.
        unobserved=tuple(filter(space.shapes.__contains__, model.named_vars)),
        offsets=offsets_among(normal, space),
        bambi_version=conventions.bambi_version,
    )


def data_of(model: Any) -> dict[str, np.ndarray]:
    """The observations and the `pm.Data` of a model."""
    observed, constants = _observed_and_constants(model)
    return observed | constants


def _observed_and_constants(model: Any) -> tuple[Values, Values]:
    from pymc.backends.arviz import find_constants, find_observations

    found = find_observations(model), find_constants(model)
    return jax.tree.map(lambda value: np.array(unmasked(value)), found)


def _as_vector(labels: Any) -> np.ndarray:
    """NumPy would make a matrix of the tuples of a MultiIndex."""
    has_tuples = any(isinstance(label, tuple) for label in labels)
    return np.fromiter(labels, object) if has_tuples else np.array(labels)
