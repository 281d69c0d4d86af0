"""The boundary between the user's positions and flat, unconstrained points."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import is_traced
from iterlap_jax._model.constraints import Constraint, Shape, as_constraint, is_constraint
from iterlap_jax._model.layout import (
    Layout,
    Path,
    as_floats,
    float_type,
    is_list_of_numbers,
    join_rows,
    name_of,
)
from iterlap_jax._model.mapped import without_numpyro
from iterlap_jax._numerics.arrays import namespace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """A layout with one constraint per leaf. Its methods on rows take NumPy or JAX arrays."""

    constraints: Any
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def is_constrained(self) -> bool:
        """Whether points and positions hold different numbers."""
        return any(type(constraint) is not Constraint for constraint in self.constraints)

    @property
    def shapes(self) -> dict[str, Shape]:
        """The shape of all that a draw holds, by name."""
        return dict(zip(self.layout.names, self.layout.shapes, strict=True))

    def showing(self, names: Collection[str]) -> "Space":
        """The space whose draws hold the fitted parameters, and of the others only `names`."""
        return self

    def constrain(self, point: Array) -> tuple[Any, Array]:
        """The position of a JAX point, and the log determinant of that map's Jacobian."""
        pairs = zip(self.constraints, self.layout.split(point), strict=True)
        values, terms = zip(
            *(constraint.constrain(free) for constraint, free in pairs), strict=True
        )
        return self.layout.structure.unflatten(values), jnp.asarray(sum(terms), point.dtype)

    def constrain_rows(self, points: Array) -> list[Array]:
        """The leaves of the positions of `points[n, d]`."""
        pairs = zip(self.constraints, self.layout.split(points), strict=True)
        return [constraint.constrain_rows(free) for constraint, free in pairs]

    def present(self, points: Array) -> Any:
        """`points[n, d]` as the user sees draws."""
        return self.complete(self.constrain_rows(points))

    def complete(self, leaves: list[Array]) -> Any:
        """Leaves with a leading axis, as the user sees draws."""
        return self.layout.structure.unflatten(leaves)

    def read(self, position: Any, argument: str, num_axes: int | None = 0) -> list[Any]:
        """The leaves of positions, which may be as `present` gave them."""
        return self.layout.read(position, argument, num_axes)

    def free_leaves(self, leaves: list[Array]) -> list[Array]:
        """The unconstrained form of leaves with a leading axis; NaN where one is outside."""
        pairs = zip(self.constraints, leaves, strict=True)
        return [constraint.unconstrain_rows(leaf) for constraint, leaf in pairs]

    def unconstrain_rows(self, leaves: list[Array]) -> Array:
        """The points of leaves with a leading axis; all NaN where any leaf is outside."""
        return _join_points(self.free_leaves(leaves))

    def is_at_limits(self, points: Array) -> Array:
        """For each entry of `points[n, d]`, whether floats can hardly hold its constrained form."""
        farther = 1.1 * points
        returned = join_rows(self.free_leaves(self.constrain_rows(farther)))
        return ~(abs(returned - farther) < 0.5 + 1e-3 * abs(farther))

    def unconstrain(self, leaves: list[Array]) -> Array:
        """The point of one position's leaves."""
        return self.unconstrain_rows([leaf[None] for leaf in leaves])[0]

    def unconstrain_starts(self, leaves: list[Any], argument: str) -> Array:
        """Like `unconstrain_rows`, but raises if a known value is not finite, or is outside."""
        with np.errstate(all="ignore"):
            free_leaves = self.free_leaves(leaves)
        for index, (leaf, free) in enumerate(zip(leaves, free_leaves, strict=True)):
            if is_traced(leaf):
                continue
            name, shown = self.layout.names[index], leaf[0] if len(leaf) == 1 else leaf
            if not np.isfinite(leaf).all():
                raise ValueError(f"{argument}: {name} must be finite, got {shown}")
            if not is_traced(free) and np.isnan(np.asarray(free)).any():
                raise ValueError(f"{argument}: {self._requirement(index)}, got {shown}")
        return _join_points(free_leaves)

    def _requirement(self, index: int) -> str:
        name, constraint = self.layout.names[index], self.constraints[index]
        return f"{name} must lie strictly inside its constraint, {constraint}"

    def draws_by(self, sample: Callable[["Space"], Any], key: Array) -> Any:
        """`sample(self)`, which a batch's space may reach by a cheaper way."""
        return sample(self)

    def of_member(self) -> "Space":
        """That of a single fit, for the space of one member of a batch whose values are known."""
        return self

    def record_of_member(self) -> Any:
        """Likewise its model's `Record`, if the batch has kept one."""
        return None

    def observed_totals(self) -> Any:
        """For each member of such a batch, some sums of what it observes."""
        return None

    def storable(self) -> "Space":
        """An equivalent space, of one fit, that holds no object of another library."""
        return dataclasses.replace(self, constraints=without_numpyro(self.constraints, self.layout))


def _join_points(free_leaves: list[Array]) -> Array:
    points = join_rows(free_leaves)
    xp = namespace(points)
    return xp.where(xp.isnan(points).any(axis=1, keepdims=True), np.nan, points)


def to_points(space: Space, positions: Any, argument: str) -> Array:
    """JAX points of positions on a leading axis; NaN for those outside the constraints."""
    return space.unconstrain_rows(list(map(jnp.asarray, space.read(positions, argument, 1))))


def describe(position: Any, constraints: Any) -> Space:
    """The space of `position` under `constraints`, a prefix of its structure."""
    found, structure = jax.tree.flatten_with_path(position, is_leaf=is_list_of_numbers)
    paths = [path for path, _ in found]
    names = tuple(map(name_of, paths))
    dtype = float_type([leaf for _, leaf in found])
    shapes = tuple(
        as_floats(leaf, f"position: {name}", dtype).shape
        for name, (_, leaf) in zip(names, found, strict=True)
    )
    if not sum(map(math.prod, shapes)):
        raise ValueError(f"position must hold at least one number, got {position!r}")
    matched = _match_constraints(constraints, paths)
    free_shapes = tuple(map(_free_shape, matched, names, shapes))
    return Space(matched, Layout(structure, names, shapes, free_shapes, dtype))


def free_space(points: Array) -> Space:
    """The space of plain vectors like `points[..., d]`."""
    return describe(np.zeros(points.shape[-1], points.dtype), None)


def _match_constraints(constraints: Any, paths: list[Path]) -> tuple[Constraint, ...]:
    given = dict(
        jax.tree.leaves_with_path(constraints, is_leaf=lambda x: x is None or is_constraint(x))
    )
    for prefix, item in given.items():
        where = f" at {name_of(prefix)}" if prefix else ""
        if item is not None and not is_constraint(item):
            raise TypeError(
                "constraints must hold None, il.positive, il.interval(low, high) and the like, or "
                f"NumPyro constraints or transforms; got {item!r}{where}"
            )
        if item is not None and not any(path[: len(prefix)] == prefix for path in paths):
            raise ValueError(
                f"constraints has an entry{where}, but the leaves of position are "
                f"{', '.join(map(name_of, paths))}. A list of numbers is one leaf: to constrain "
                "its entries apart, make position a dict or a tuple"
            )

    def constraint_at(path: Path) -> Constraint:
        for length in range(len(path) + 1):
            if path[:length] in given:
                return as_constraint(given[path[:length]])
            # A dict may leave out names, but a sequence that is too short is likely misaligned.
            if not any(prefix[:length] == path[:length] for prefix in given):
                if length and isinstance(path[length - 1], jax.tree_util.SequenceKey):
                    raise ValueError(f"constraints has no entry for {name_of(path)}: write None")
                break
        return Constraint()

    return tuple(map(constraint_at, paths))


def _free_shape(constraint: Constraint, name: str, shape: Shape) -> Shape:
    try:
        return constraint.free_shape(shape)
    except ValueError as error:
        raise ValueError(
            f"constraints: {constraint} does not suit {name}, of shape {shape}: {error}"
        ) from error
