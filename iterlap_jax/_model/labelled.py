"""Columns and tables of pandas, and their like, as arrays that keep their own meaning.

JAX takes no pandas object. A plain array in its place would compute something else: its `std`
divides by n, its sums keep NaN, and `x[0]` means a place and not a label.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iterlap_jax._checks import AlteredModelError

# The methods that both kinds of object have.
_SHARED_METHODS = (
    *("__getitem__", "all", "any", "argmax", "argmin", "argsort", "astype", "clip", "cumprod"),
    *("cumsum", "dot", "max", "mean", "min", "prod", "round", "std", "sum", "take", "var"),
)


class LabelledArray(np.ndarray):
    """The values of a labelled object. That object does the computing, until JAX takes part."""

    _original: Any = None  # None in a view that NumPy or JAX has made.

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # As with a JAX array, `x += 1` makes a new one.
        options.pop("out", None)
        if len(inputs) == 2 and ufunc is not np.matmul:
            _check_alignment(*map(_original_of, inputs))
        function = getattr(ufunc, method)
        return _compute(function, function, inputs, options)

    def __getattr__(self, name: str) -> Any:
        if name == "at":
            return jnp.asarray(np.asarray(self)).at
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._original, name)
        if not callable(found) or hasattr(found, "__getitem__"):
            return with_labels(found)
        return lambda *args, **options: with_labels(found(*map(_original_of, args), **options))


def _shared_method(name: str) -> Callable[..., Any]:
    def call(first: Any, *args: Any, **options: Any) -> Any:
        return getattr(first, name)(*args, **options)

    def on_arrays(first: Any, *args: Any, **options: Any) -> Any:
        return call(jnp.asarray(first) if _has_jax(args) else first, *args, **options)

    return lambda *args, **options: _compute(call, on_arrays, args, options)


for _name in _SHARED_METHODS:
    setattr(LabelledArray, _name, _shared_method(_name))


def with_labels(item: Any) -> Any:
    """Return a labelled object of numbers as a `LabelledArray`, and anything else as it is."""
    if isinstance(item, np.ndarray | np.generic | jax.Array) or not hasattr(item, "__array__"):
        return item
    values = np.array(item)
    if values.dtype.kind not in "biufc":
        return item
    array = values.view(LabelledArray)
    array._original = item
    return array


def is_reordered(one: Any, other: Any) -> bool:
    """Tell whether two pandas objects have the same row labels in different orders."""
    if not (_is_pandas(one) and _is_pandas(other)) or one.index.equals(other.index):
        return False
    return len(one) == len(other) and set(one.index) == set(other.index)


def _is_pandas(item: Any) -> bool:
    return hasattr(item, "iloc")


def _original_of(item: Any) -> Any:
    if not isinstance(item, LabelledArray):
        return item
    return np.asarray(item) if item._original is None else item._original


def _plain(item: Any) -> Any:
    return np.asarray(item) if isinstance(item, LabelledArray) else item


def _has_jax(items: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(items))


def _compute(
    on_originals: Callable[..., Any],
    on_arrays: Callable[..., Any],
    args: tuple[Any, ...],
    options: dict[str, Any],
) -> Any:
    """Let the labelled objects compute. What they cannot, such as `x[:, None]`, arrays do."""
    as_arrays = functools.partial(on_arrays, *map(_plain, args), **options)
    if _has_jax(args):
        return as_arrays()
    originals = list(map(_original_of, args))
    try:
        result = on_originals(*originals, **options)
    except Exception:
        return as_arrays()
    return with_labels(result)


def _check_alignment(one: Any, other: Any) -> None:
    """Raise if pandas would match labels in other places, which JAX then takes by place."""
    if not (_is_pandas(one) and _is_pandas(other)):
        return
    # pandas matches a column with the column labels of a table.
    pairs = zip(one.axes[::-1], other.axes[::-1], strict=False)
    if not all(own.equals(others) for own, others in pairs):
        names = [str(x.name) if x.ndim == 1 else "a table" for x in (one, other)]
        raise AlteredModelError(
            f"The model combines {names[0]} and {names[1]}, whose labels differ. pandas would "
            "match them by label, and JAX by place. Align them first, and pass `.to_numpy()`."
        )
