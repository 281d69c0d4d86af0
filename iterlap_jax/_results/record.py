"""What a model says beyond its density: labels, data, and the terms of each variable."""

import dataclasses
import pickle
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from iterlap_jax._model.program import Program


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Frozen at the time of the fit, and keyed by the model's own names."""

    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, np.ndarray]
    observed: dict[str, np.ndarray]
    constants: dict[str, np.ndarray]
    # From a position to the pointwise log densities of variables, where they can be told apart.
    terms: Program | None
    # NumPyro's plates name the axes of the posterior only once the user labels them.
    dims_are_plates: bool = False
    # The variables that are not observed, in the model's order. Their terms are the prior.
    unobserved: tuple[str, ...] = ()
    offsets: tuple[str, ...] = ()  # Standard normal vectors that stand in for a deterministic site.
    bambi_version: str = ""  # If Bambi built the model.

    def in_order(self, names: Iterable[str]) -> list[str]:
        """As the model defines them."""
        places = {name: at for at, name in enumerate(self.unobserved)}
        return sorted(names, key=lambda name: places.get(name, len(places)))

    def dims_of(self, name: str, shape: tuple[int, ...]) -> list[str | None]:
        """For each axis of a variable, its dimension. None if it has none whose labels fit."""
        # The likelihood of a multivariate observation lacks the last axes.
        pairs = zip((*self.dims.get(name, ()), *[None] * len(shape)), shape, strict=False)
        sizes: dict[str | None, int] = {dim: len(labels) for dim, labels in self.coords.items()}
        return [dim if sizes.get(dim, size) == size else None for dim, size in pairs]

    def labels_of(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        """For each axis of a variable, its labels or None."""
        return [None if dim is None else self.coords.get(dim) for dim in self.dims_of(name, shape)]

    def __deepcopy__(self, _: Any) -> "Record":
        return self

    def __getstate__(self) -> dict[str, Any]:
        try:
            stored = pickle.dumps(self.terms)
        except Exception:
            # JAX cannot serialise a callback, which is no reason to refuse the fit.
            warnings.warn(
                "The pickle lacks the pointwise log density, which calls out of JAX. To keep it, "
                "also save what to_arviz gives",
                stacklevel=2,
            )
            stored = pickle.dumps(None)
        return vars(self) | {"terms": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, terms=pickle.loads(state["terms"]))


NO_RECORD = Record({}, {}, {}, {}, None)
