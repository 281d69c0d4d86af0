"""How Bambi's results differ from those of the PyMC model that it builds."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from iterlap_jax._model.model_space import Centring
from iterlap_jax._unstable.bambi import GROUP_DIM, OFFSET, ROW_DIM, centred_columns
from iterlap_jax._unstable.pytensor import name_of


class Conventions(NamedTuple):
    """How a `pm.Model` is to be reported."""

    centring: Centring
    unreported: tuple[str, ...]  # Deterministics.
    bambi_version: str


PLAIN = Conventions({}, (), "")


def is_bambi(model: Any) -> bool:
    """A Bambi model can exist only if Bambi has been imported."""
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def open_bambi(model: Any) -> tuple[Any, Conventions]:
    """Its PyMC model, built now if need be."""
    if not model.built:
        model.build()
    inner, centring = model.backend.model, {}
    for intercept, terms in centred_columns(model).items():
        centring[intercept] = {
            # A categorical response gives each coefficient a last axis of categories.
            name: _shaped(columns.mean(axis=0), inner[name], inner[intercept].ndim)
            for name, columns in terms.items()
        }
    unreported = tuple(model.family.likelihood.params)
    return inner, Conventions(centring, unreported, sys.modules["bambi"].__version__)


def _shaped(means: Any, coefficient: Any, num_categorical_axes: int) -> np.ndarray:
    shape = (-1,) * (coefficient.ndim - num_categorical_axes) + (1,) * num_categorical_axes
    return np.asarray(means, coefficient.dtype).reshape(shape)


def warn_if_centred(model: Any) -> None:
    """For a `pm.Model` that Bambi has built, and that came without it."""
    from pytensor.graph import Constant, ancestors

    if ROW_DIM not in model.coords:
        return
    nodes = [x.owner for x in ancestors(model.deterministics) if x.owner]
    factors = [node.inputs[0] for node in nodes if "Dot" in name_of(node.op)]
    designs = [x.data for x in factors if isinstance(x, Constant) and np.ndim(x.data) == 2]
    if any(isinstance(x, np.ndarray) and _is_centred(x) for x in designs):
        warnings.warn(
            "This is the inner PyMC model of a Bambi model, and its predictors are centred. If "
            "Bambi centred them, the intercept here is that at their means, and Bambi's predict "
            "would be wrong with it. Pass the Bambi model itself",
            stacklevel=4,
        )


def _is_centred(design: np.ndarray) -> bool:
    return bool((abs(design.mean(axis=0)) <= 1e-6 * design.std(axis=0)).all())


def is_offset(name: str) -> bool:
    """Whether Bambi leaves this variable out of its results by default."""
    return name.endswith(OFFSET)


def in_bambis_form(dataset: Any, dims: list[str], version: str) -> Any:
    """With the model's `dims` in their order, but groups last."""
    order = sorted(
        (dim for dim in dims if dim in dataset.dims), key=lambda x: x.endswith(GROUP_DIM)
    )
    ordered = dataset.transpose(..., *order)
    return ordered.assign_attrs(modeling_interface="bambi", modeling_interface_version=version)
