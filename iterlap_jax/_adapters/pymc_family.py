"""A PyMC model, for any values of its `pm.Data`."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from iterlap_jax._adapters.bambi import PLAIN
from iterlap_jax._adapters.family import (
    Family,
    OtherParametersError,
    Parts,
    Reference,
    Wishes,
    reference_of,
)
from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.pymc_backend import unmasked
from iterlap_jax._adapters.pymc_model import Expressions, traced_model
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.space import Space
from iterlap_jax._unstable.pytensor import jax_backend


class PyMCFamily(Family):
    """Its graph is built once, with the data as inputs. The model is left as it was."""

    def __init__(self, model: Any, datasets: list[Values]) -> None:
        self._model, self.function = model, dict
        self._data = {variable.name: variable for variable in model.data_vars}
        self._names = list(datasets[0])
        # The dimensions that the data set, with an axis that has each.
        self._dims = {
            dim: (name, axis)
            for name in self._names
            for axis, dim in enumerate(model.named_vars_to_dims.get(name, ()))
            if dim is not None
        }
        self._resized = {
            dim
            for dim, (name, axis) in self._dims.items()
            if any(
                np.shape(x[name])[axis : axis + 1] != (len(model.coords[dim] or ()),)
                for x in datasets
            )
        }

    def check_names(self, names: list[str]) -> None:
        for name in names:
            if name not in self._data:
                raise TypeError(f"{name!r} is none of its pm.Data, which are {list(self._data)}")

    def read(self, dataset: Values) -> Values:
        return {name: self._typed(name, value) for name, value in dataset.items()}

    def _typed(self, name: str, value: Any) -> np.ndarray:
        kind, given = self._data[name].type, np.asarray(unmasked(value))
        with np.errstate(all="ignore"):
            typed = given.astype(kind.dtype)
        if given.ndim != kind.ndim or (typed.dtype.kind != "f" and not (typed == given).all()):
            raise ValueError(
                f"{name!r} must have {kind.ndim} axes and hold {kind.dtype}, like its pm.Data"
            )
        return typed

    def open(self, call: Call, wishes: Wishes) -> Reference:
        with self._holding(call.kwargs):
            self._expressions = Expressions(self._model, PLAIN, call.kwargs, self._dims)
            reference = reference_of(traced_model(self._expressions), wishes)
        record = reference.record
        assert record is not None
        self._constants = [name for name in self._names if name in record.constants]
        coords = {dim: labels for dim, labels in record.coords.items() if dim not in self._resized}
        return reference._replace(record=dataclasses.replace(record, coords=coords))

    @contextlib.contextmanager
    def oracle(self, dataset: Values, space: Space) -> Iterator[Oracle]:
        with self._holding(dataset):
            yield self._expressions.with_data(dataset).oracle(space)

    @contextlib.contextmanager
    def _holding(self, dataset: Values) -> Iterator[None]:
        """`pm.set_data` would want new coords, and lose the old."""
        values = {self._data[name]: value for name, value in dataset.items()}
        for dim, (name, axis) in self._dims.items():
            if hasattr(length := self._model.dim_lengths[dim], "set_value"):
                values[length] = dataset[name].shape[axis]
        before = {variable: variable.get_value(borrow=True) for variable in values}
        try:
            for variable, value in values.items():
                variable.set_value(value)
            yield
        finally:
            for variable, value in before.items():
                variable.set_value(value, borrow=True)

    def parts(self, call: Call, position: Values) -> Parts:
        own = self._expressions.with_data(call.kwargs)
        # Entering it anew for each expression would take a tenth of the time.
        with jax_backend():
            return self._parts(own, call.kwargs, position)

    def _parts(self, own: Expressions, data: Values, position: Values) -> Parts:
        for name, shape in own.shapes(position).items():
            if shape != position[name].shape:
                raise OtherParametersError(
                    f"has the shape {shape} for {name!r}, not {position[name].shape}"
                )
        log_joint, derived, terms, observed = own.everything(position)
        constants = {name: jnp.asarray(data[name]) for name in self._constants}
        return Parts(log_joint, own.constraints_for(position), derived, terms, observed, constants)
