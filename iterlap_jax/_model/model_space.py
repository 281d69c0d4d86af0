"""The spaces of NumPyro's and PyMC's models. They hold frozen programs, never the model itself."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
from jax import Array

from iterlap_jax._model.constraints import Constraint, Shape
from iterlap_jax._model.layout import Layout, named_leaves
from iterlap_jax._model.mapped import giving_no_numpyro
from iterlap_jax._model.program import Program, trace
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.compiling import ROWS_AT_ONCE, on_rows

# For each intercept of centred predictors, their means, named and shaped as their coefficients.
Centring = dict[str, dict[str, Any]]


def move_intercepts(position: Any, centring: Centring, sign: int) -> Any:
    """From where the predictors are zero to their means, or with a `sign` of -1 back.

    Positions have the first kind of intercept, and points the second, which is easier to fit.
    """
    moved = dict(position)
    for intercept, means in centring.items():
        for name, mean in means.items():
            terms = position[name] * namespace(position, mean).broadcast_to(
                mean, position[name].shape
            )
            has_columns = terms.ndim > position[intercept].ndim
            moved[intercept] = moved[intercept] + sign * terms.sum(
                -mean.ndim if has_columns else ()
            )
    return moved


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelSpace(Space):
    """Sites with known supports, and the deterministic sites that follow from them."""

    derive: Program | None  # From a position to the deterministic and the discrete sites.
    centring: Centring = dataclasses.field(default_factory=dict, kw_only=True)

    @property
    def deterministic(self) -> tuple[str, ...]:
        """The names of the sites that follow from a position."""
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

    def constrain(self, point: Array) -> tuple[Any, Array]:
        position, log_jacobian = Space(self._constraints_at(point), self.layout).constrain(point)
        return move_intercepts(position, self.centring, -1), log_jacobian

    def constrain_rows(self, points: Array) -> list[Array]:
        return self._moved(self._constrain_centred(points), -1)

    def free_leaves(self, leaves: list[Array]) -> list[Array]:
        return self._free_centred(self._moved(leaves, 1))

    def _constraints_at(self, point: Array) -> Any:
        return self.constraints

    def _constrain_centred(self, points: Array) -> list[Array]:
        return super().constrain_rows(points)

    def _free_centred(self, leaves: list[Array]) -> list[Array]:
        return super().free_leaves(leaves)

    def _moved(self, leaves: list[Array], sign: int) -> list[Array]:
        position = dict(zip(self.layout.names, leaves, strict=True))
        return list(move_intercepts(position, self.centring, sign).values())

    def complete(self, leaves: list[Array]) -> Any:
        draws = super().complete(leaves)
        return draws if self.derive is None else draws | self.derive.map(draws)

    def read(self, position: Any, argument: str, num_axes: int | None = 0) -> list[Any]:
        if isinstance(position, dict):
            position = {k: value for k, value in position.items() if k not in self.deterministic}
        return super().read(position, argument, num_axes)

    def _requirement(self, index: int) -> str:
        return f"site {self.layout.names[index]!r} must lie strictly inside its support"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ComputedSpace(ModelSpace):
    """Supports that the model computes, perhaps from other sites. `constraints` is None."""

    constraints_at: Program  # Of a point.
    constraints_for: Program  # Of a position's leaves.

    @property
    def is_constrained(self) -> bool:
        return True

    def _constraints_at(self, point: Array) -> Any:
        return self.constraints_at(point)

    def _constrain_centred(self, points: Array) -> list[Array]:
        return on_rows(_constrain_each, self, points, self._width)

    def _free_centred(self, leaves: list[Array]) -> list[Array]:
        return on_rows(_free_each, self, leaves, self._width)

    @property
    def _width(self) -> int:
        return min(ROWS_AT_ONCE, self.constraints_at.width)

    def storable(self) -> Space:
        return dataclasses.replace(
            self,
            constraints_at=giving_no_numpyro(self.constraints_at, self.layout),
            constraints_for=giving_no_numpyro(self.constraints_for, self.layout),
        )


class Computed(NamedTuple):
    """The functions that `ComputedSpace` freezes."""

    constraints_at: Callable[[Array], tuple[Constraint, ...]]
    constraints_for: Callable[[Any], tuple[Constraint, ...]]


def model_space(
    layout: Layout,
    constraints: tuple[Constraint, ...] | Computed,
    derive: Callable[[Any], dict[str, Array]] | None,
    centring: Centring,
) -> ModelSpace:
    """Trace the space of a model. `derive` gives the deterministic sites of a position."""
    derived = None if derive is None else trace(derive, layout.types)
    if not isinstance(constraints, Computed):
        return ModelSpace(constraints, layout, derived, centring=centring)
    at_point = trace(constraints.constraints_at, layout.origin)
    at_position = trace(constraints.constraints_for, layout.types)
    return ComputedSpace(None, layout, derived, at_point, at_position, centring=centring)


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
