"""The structure of the user's positions: names, shapes and a float type."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import is_traced
from iterlap_jax._model.constraints import Shape
from iterlap_jax._numerics.arrays import namespace

Path = tuple[Any, ...]
Labels = Sequence[Any]  # For each axis of a leaf, its labels or None.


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

    @property
    def sizes(self) -> dict[str, int]:
        """How many entries of a point each leaf has."""
        return dict(zip(self.names, map(math.prod, self.free_shapes), strict=True))

    @property
    def origin(self) -> np.ndarray:
        """The point zero."""
        return np.zeros(self.dim, self.dtype)

    @property
    def types(self) -> Any:
        """A position of shapes and types alone."""
        leaves = (jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes)
        return self.structure.unflatten(leaves)

    def split(self, points: Array) -> list[Array]:
        """The unconstrained leaves of `points[..., d]`."""
        ends = list(itertools.accumulate(map(math.prod, self.free_shapes)))
        pairs = zip(
            namespace(points).split(points, ends[:-1], axis=-1), self.free_shapes, strict=True
        )
        return [part.reshape(points.shape[:-1] + shape) for part, shape in pairs]

    def read(self, position: Any, argument: str, num_axes: int | None = 0) -> list[Any]:
        """The leaves of `position`, which share `num_axes` leading axes (None: any number)."""
        leaves = [
            as_floats(leaf, f"{argument}: {name}", self.dtype)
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


def join_rows(leaves: list[Array]) -> Array:
    """One matrix from leaves that share a leading axis."""
    rows = [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves]
    return namespace(rows).concatenate(rows, axis=1)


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
    found = jax.tree.leaves_with_path(tree, is_leaf=is_list_of_numbers)
    return {name_of(path): leaf for path, leaf in found}


def entry_name(name: str, index: tuple[int, ...], labels: Labels = ()) -> str:
    """The name of one entry of a leaf, such as `beta[0,1]` or `beta[Oslo,1]`."""
    pairs = itertools.zip_longest(index, labels)
    inner = ",".join(str(at if axis is None else axis[at]) for at, axis in pairs)
    return on_one_line(f"{name}[{inner}]" if index else name)


def on_one_line(text: str) -> str:
    """With a newline, or any other character that does not print, spelt out as Python would."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def named_columns(draws: Any) -> dict[str, np.ndarray]:
    """One column of values per scalar parameter."""
    columns = {}
    for name, leaf in named_leaves(draws).items():
        values = np.asarray(leaf)
        for index in np.ndindex(values.shape[1:]):
            columns[entry_name(name, index)] = values[(slice(None), *index)]
    return columns


def is_list_of_numbers(item: Any) -> bool:
    """Whether `item` is a list that counts as one leaf."""
    return (
        isinstance(item, list)
        and bool(item)
        and all(isinstance(entry, numbers.Number) or is_list_of_numbers(entry) for entry in item)
    )


def as_floats(leaf: Any, label: str, dtype: np.dtype) -> Any:
    """One leaf as an array of `dtype`."""
    # Known values stay in NumPy, where checking them compiles nothing.
    try:
        values = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} must be a rectangular array of numbers, got {leaf!r}") from error
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{label} must hold real numbers, got {leaf!r}")
    return values.astype(dtype)
