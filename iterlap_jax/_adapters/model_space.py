"""The spaces of NumPyro's and PyMC's models. They hold frozen programs, never the model itself."""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._model.constraints import Constraint, Shape
from iterlap_jax._model.density import generic_point
from iterlap_jax._model.layout import Layout, named_leaves
from iterlap_jax._model.program import Program, trace
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.compiling import ROWS_AT_ONCE, bounded_jit, on_rows
from iterlap_jax._numerics.loops import over_batch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelSpace(Space):
    """Sites with known supports, and the deterministic sites that follow from them."""

    derive: Program | None  # From the latent sites' values to the deterministic ones'.

    @property
    def deterministic(self) -> tuple[str, ...]:
        """The names of the deterministic sites."""
        return () if self.derive is None else tuple(self.derive.code.outputs)

    @property
    def shapes(self) -> dict[str, Shape]:
        derived = {} if self.derive is None else self.derive.code.outputs
        return {name: x.shape for name, x in named_leaves(self.layout.types | derived).items()}

    def showing(self, names: Collection[str]) -> "ModelSpace":
        derive = self.derive
        if derive is None or set(names).isdisjoint(named_leaves(derive.code.outputs)):
            return dataclasses.replace(self, derive=None)
        return dataclasses.replace(self, derive=select_outputs(derive, names, self.layout))

    def complete(self, leaves: list[Array]) -> Any:
        draws = super().complete(leaves)
        return draws if self.derive is None else draws | self.derive.map(draws)

    def read(self, position: Any, argument: str, num_axes: int | None = 0) -> list[Any]:
        if isinstance(position, dict):
            position = {k: value for k, value in position.items() if k not in self.deterministic}
        return super().read(position, argument, num_axes)

    def _requirement(self, index: int) -> str:
        return f"site {self.layout.names[index]!r} must lie strictly inside its support"

    def storable(self, centre: Callable[[], Any]) -> Space:
        constraints = self._fixed_constraints(centre)
        if self.deterministic:
            warnings.warn(
                f"The deterministic sites {', '.join(self.deterministic)} need the model and are "
                "not saved. numpyro.infer.Predictive or pymc.compute_deterministics computes them "
                "from the loaded fit's draws",
                stacklevel=5,
            )
        return Space(constraints, self.layout)

    def _fixed_constraints(self, centre: Callable[[], Any]) -> Any:
        return self.constraints


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ComputedSpace(ModelSpace):
    """Supports that the model computes, perhaps from other sites. `constraints` is None."""

    constraints_at: Program  # Of a point.
    constraints_for: Program  # Of a position's leaves.

    @property
    def is_constrained(self) -> bool:
        return True

    def constrain(self, point: Array) -> tuple[Any, Array]:
        return Space(self.constraints_at(point), self.layout).constrain(point)

    def constrain_rows(self, points: Array) -> list[Array]:
        return on_rows(_constrain_each, self, points, self._width)

    def free_leaves(self, leaves: list[Array]) -> list[Array]:
        return on_rows(_free_each, self, leaves, self._width)

    @property
    def _width(self) -> int:
        return min(ROWS_AT_ONCE, self.constraints_at.width)

    def _fixed_constraints(self, centre: Callable[[], Any]) -> Any:
        centres = np.nan_to_num(centre())
        here, there = jax.device_get(_constraints_near(self, centres))
        for name, *pair in zip(self.layout.names, here, there, strict=True):
            if not all(map(np.array_equal, *map(jax.tree.leaves, pair))):
                raise ValueError(
                    f"cannot save site {name!r}: its support depends on other sites, so it needs "
                    "the model. Save draws instead"
                )
        return here


class Computed(NamedTuple):
    """The functions that `ComputedSpace` freezes."""

    constraints_at: Callable[[Array], tuple[Constraint, ...]]
    constraints_for: Callable[[Any], tuple[Constraint, ...]]


def model_space(
    layout: Layout,
    constraints: tuple[Constraint, ...] | Computed,
    derive: Callable[[Any], dict[str, Array]] | None,
) -> ModelSpace:
    """Trace the space of a model. `derive` gives the deterministic sites of a position."""
    derived = None if derive is None else trace(derive, layout.types)
    if not isinstance(constraints, Computed):
        return ModelSpace(constraints, layout, derived)
    at_point = trace(constraints.constraints_at, layout.origin)
    at_position = trace(constraints.constraints_for, layout.types)
    return ComputedSpace(None, layout, derived, at_point, at_position)


def select_outputs(program: Program, names: Collection[str], layout: Layout) -> Program:
    """The program of a position that computes only the leaves with these `names`."""

    def selected(position: Any) -> dict[str, Array]:
        return {name: x for name, x in named_leaves(program(position)).items() if name in names}

    return trace(selected, layout.types)


def _constrain_each(space: ComputedSpace, points: Array) -> list[Array]:
    def constrain(constraints: Any, point: Array) -> list[Array]:
        return jax.tree.leaves(Space(constraints, space.layout).constrain(point)[0])

    return jax.vmap(constrain)(space.constraints_at.map(points), points)


def _free_each(space: ComputedSpace, leaves: list[Array]) -> list[Array]:
    def free(constraints: Any, leaves: list[Array]) -> list[Array]:
        rows = Space(constraints, space.layout).free_leaves([leaf[None] for leaf in leaves])
        return [row[0] for row in rows]

    return jax.vmap(free)(space.constraints_for.map(leaves), leaves)


@bounded_jit
def _constraints_near(space: ComputedSpace, centres: Array) -> Any:
    def near(space: ComputedSpace, centre: Array) -> Any:
        return space.constraints_at(centre), space.constraints_at(generic_point(centre))

    return over_batch(near, centres.ndim - 1)(space, centres)
