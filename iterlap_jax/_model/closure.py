"""Carry the user's function and data through `jit`: arrays are traced, the rest is static."""

import dataclasses
import dis
import functools
import numbers
import types
from typing import Any

import jax
import numpy as np


class _Static:
    """A static value: equal by value if it is hashable, otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        # JAX would reuse a trace after `data = new_data`, and fit the old data in silence.
        # Holding the captured objects keeps their ids from being reused.
        self.captured = _captured_values(value, set())
        self._key = tuple(map(_identify, (value, *self.captured)))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


def _identify(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return id(value) if isinstance(value, jax.core.Tracer) else (type(value), value)


@functools.lru_cache(maxsize=1024)
def _names_only_read(code: types.CodeType) -> tuple[str, ...]:
    """The global and enclosed variables that `code` reads and never assigns."""
    instructions = list(dis.get_instructions(code))
    read = {item.argval for item in instructions if item.opname == "LOAD_GLOBAL"}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read.update(set(_names_only_read(inner)) - set(inner.co_freevars))
    written = {i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return tuple(sorted((read | set(code.co_freevars)) - written))


def _captured_values(function: Any, seen: set[int]) -> list[Any]:
    """What a function takes from outside, followed through the functions of its own module."""
    if not isinstance(function, types.FunctionType) or id(function) in seen:
        return []
    seen.add(id(function))
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    values = []
    for name in _names_only_read(function.__code__):
        try:
            value = cells[name].cell_contents if name in cells else function.__globals__[name]
        except (KeyError, ValueError):
            continue
        values.append(value)
        if getattr(value, "__globals__", None) is function.__globals__:
            values += _captured_values(value, seen)
    return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """Any tree of functions and data, as a pytree whose only leaves are its arrays."""

    arrays: list[Any]
    statics: tuple[_Static | None, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @property
    def captured(self) -> list[Any]:
        """What its functions take from enclosing scopes."""
        return [value for static in self.statics if static for value in static.captured]

    def open(self) -> Any:
        """The original tree."""
        arrays = iter(self.arrays)
        leaves = [next(arrays) if static is None else static.value for static in self.statics]
        return self.structure.unflatten(leaves)


def close_over(tree: Any, *, static_types: tuple[type, ...] = (bool,)) -> Closure:
    """Wrap `tree`. Python numbers are traced too, unless they are of `static_types`."""
    leaves, structure = jax.tree.flatten(tree)
    found = [None if isinstance(leaf, static_types) else as_array(leaf) for leaf in leaves]
    statics = tuple(
        _Static(leaf) if array is None else None for leaf, array in zip(leaves, found, strict=True)
    )
    return Closure([array for array in found if array is not None], statics, structure)


def as_array(leaf: Any) -> Any:
    """`leaf` in a form that JAX can trace, such as the values of a pandas column; else None."""
    if isinstance(leaf, jax.Array | numbers.Number):
        return leaf
    if isinstance(leaf, type) or not hasattr(leaf, "__array__"):
        return None
    if np.ma.is_masked(leaf):
        raise ValueError("args holds a masked array: fill or drop its masked entries first")
    values = np.asarray(leaf)
    return values if values.dtype.kind in "biufc" else None
