"""The boundary between the user's positions and flat, unconstrained points."""

import dataclasses
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import is_traced
from iterlap_jax._model.constraints import Constraint, Shape, as_constraint, is_constraint

Path = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static description of a position: one name and two shapes per leaf."""

    structure: Any
    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    free_shapes: tuple[Shape, ...]
    dtype: np.dtype

    @property
    def dim(self) -> int:
        """The length of a point."""
        return sum(map(math.prod, self.free_shapes))

    def split(self, point: Array) -> list[Array]:
        """The unconstrained leaves of a point."""
        ends = list(itertools.accumulate(map(math.prod, self.free_shapes)))
        parts = jnp.split(point, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.free_shapes, strict=True)]

    def read(self, position: Any, argument: str, num_axes: int | None = 0) -> list[Any]:
        """The leaves of `position`, which share `num_axes` leading axes (None: any number)."""
        leaves = [
            _as_floats(leaf, f"{argument}: {name}", self.dtype)
            for leaf, name in zip(self._leaves(position, argument), self.names, strict=True)
        ]
        if num_axes is None:
            num_axes = max(0, leaves[0].ndim - len(self.shapes[0]))
        leading = leaves[0].shape[:num_axes]
        for leaf, name, shape in zip(leaves, self.names, self.shapes, strict=True):
            if leaf.shape != leading + shape or len(leading) != num_axes:
                extra = " after leading axes that all leaves share" if num_axes else ""
                raise ValueError(
                    f"{argument}: {name} has shape {leaf.shape}, expected {shape}{extra}"
                )
        return leaves

    def _leaves(self, position: Any, argument: str) -> list[Any]:
        try:
            return self.structure.flatten_up_to(position)
        except (TypeError, ValueError) as error:
            # A loaded fit has its own copy of the user's named tuples.
            found = named_leaves(position)
            if tuple(found) == self.names:
                return list(found.values())
            raise ValueError(
                f"{argument} must have the structure {self.structure}, "
                f"got {jax.tree.structure(position)}"
            ) from error


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """A layout with one constraint per leaf."""

    constraints: Any
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def is_constrained(self) -> bool:
        """Whether points and positions hold different numbers."""
        return any(type(constraint) is not Constraint for constraint in self.constraints)

    def constrain(self, point: Array) -> tuple[Any, Array]:
        """The position of a point, and the log determinant of that map's Jacobian."""
        pairs = zip(self.constraints, self.layout.split(point), strict=True)
        values, terms = zip(
            *(constraint.constrain(free) for constraint, free in pairs), strict=True
        )
        return self.layout.structure.unflatten(values), jnp.asarray(sum(terms), point.dtype)

    def present(self, point: Array) -> Any:
        """A point as the user sees it among draws."""
        return self.constrain(point)[0]

    def read(self, position: Any, argument: str, num_axes: int | None = 0) -> list[Any]:
        """The leaves of positions, which may be as `present` gave them."""
        return self.layout.read(position, argument, num_axes)

    def unconstrain(self, leaves: list[Array]) -> Array:
        """The point of one position's leaves. It is NaN outside the constraints."""
        return unconstrain_leaves(self.constraints, leaves)

    def check_inside(self, leaves: list[Any], argument: str) -> None:
        """Raise if a start whose value is known is not strictly inside its constraint."""
        for name, constraint, leaf in zip(self.layout.names, self.constraints, leaves, strict=True):
            check_inside(constraint, leaf, f"{argument}: {name}")

    def storable(self, mixture: Any) -> "Space":
        """An equivalent space that needs no user code, for saving the fit with this `mixture`."""
        return self


def to_points(space: Space, positions: Any, argument: str) -> Array:
    """The points of positions on a leading axis; NaN for those outside the constraints."""
    return jax.vmap(space.unconstrain)(space.read(positions, argument, 1))


def unconstrain_leaves(constraints: Any, leaves: list[Array]) -> Array:
    """One point from constrained leaves; NaN unless all are inside."""
    pairs = list(zip(constraints, leaves, strict=True))
    inside = jnp.stack([jnp.all(constraint.contains(leaf)) for constraint, leaf in pairs]).all()
    point = flatten([constraint.unconstrain(leaf) for constraint, leaf in pairs])
    return jnp.where(inside, point, jnp.nan)


def check_inside(constraint: Constraint, value: Any, label: str) -> None:
    """Raise if `value` is known, and not finite or not strictly inside `constraint`."""
    if is_traced((constraint, value)):
        return
    if not np.isfinite(value).all():
        raise ValueError(f"{label} must be finite, got {value}")
    inside = constraint.contains(value)
    if not is_traced(inside) and not np.all(inside):
        raise ValueError(
            f"{label} must lie strictly inside its constraint, {constraint}, got {value}"
        )


def flatten(tree: Any) -> Array:
    """All entries of all leaves."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def describe(position: Any, constraints: Any) -> Space:
    """The space of `position` under `constraints`, a prefix of its structure."""
    found, structure = jax.tree.flatten_with_path(position, is_leaf=_is_list_of_numbers)
    paths = [path for path, _ in found]
    names = tuple(map(name_of, paths))
    dtype = float_type([leaf for _, leaf in found])
    shapes = tuple(
        _as_floats(leaf, f"position: {name}", dtype).shape
        for name, (_, leaf) in zip(names, found, strict=True)
    )
    if not sum(map(math.prod, shapes)):
        raise ValueError(f"position must hold at least one number, got {position!r}")
    matched = _match_constraints(constraints, paths)
    free_shapes = tuple(map(_free_shape, matched, names, shapes))
    return Space(matched, Layout(structure, names, shapes, free_shapes, dtype))


def float_type(leaves: list[Any]) -> np.dtype:
    """The widest float type among arrays, at least float32; JAX's default if there is none."""
    given = [getattr(leaf, "dtype", None) for leaf in leaves]
    sizes = [
        dtype.itemsize
        for dtype in given
        if dtype is not None and jnp.issubdtype(dtype, jnp.floating)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) >= 8 else np.float32)


def name_of(path: Path) -> str:
    """A leaf's name, such as `scale` or `layer.bias`. Unnamed leaves are `x`, `x[0]`, ..."""
    name = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            name = f"{name or 'x'}[{key.idx}]"
        else:
            name += ("." if name else "") + jax.tree_util.keystr((key,), simple=True)
    return name or "x"


def named_leaves(tree: Any) -> dict[str, Any]:
    """The leaves of a position, or of draws, by name."""
    found = jax.tree.leaves_with_path(tree, is_leaf=_is_list_of_numbers)
    return {name_of(path): leaf for path, leaf in found}


def named_columns(draws: Any) -> dict[str, np.ndarray]:
    """One column of values per scalar parameter, named like `beta[0,1]`."""
    columns = {}
    for name, leaf in named_leaves(draws).items():
        values = np.asarray(leaf)
        for index in np.ndindex(values.shape[1:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            columns[name + suffix] = values[(slice(None), *index)]
    return columns


def _is_list_of_numbers(item: Any) -> bool:
    return (
        isinstance(item, list)
        and bool(item)
        and all(isinstance(entry, numbers.Number) or _is_list_of_numbers(entry) for entry in item)
    )


def _as_floats(leaf: Any, label: str, dtype: np.dtype) -> Any:
    # Known values stay in NumPy, where checking them compiles nothing.
    try:
        values = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} must be a rectangular array of numbers, got {leaf!r}") from error
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{label} must hold real numbers, got {leaf!r}")
    return values.astype(dtype)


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
