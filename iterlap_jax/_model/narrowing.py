"""What is lost when JAX, without x64, cuts an array to 32 bits."""

from typing import Any

import jax
import numpy as np

ADVICE = 'Enable x64 with jax.config.update("jax_enable_x64", True), or centre and rescale it first'
# Rounding may move a value by this share of its column's sd.
_MAX_ERROR = 0.01
# Columns that vary by less than this share of their size are constants, seen through float64.
_FLOAT64_NOISE = 1e-14


def in_jax_type(array: Any) -> Any:
    """An array in the type that JAX gives it."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    with np.errstate(all="ignore"):
        return array if dtype == array.dtype else array.astype(dtype)


def loss_from_narrowing(array: Any) -> str | None:
    """In words, how narrowing would harm `array`; None if it would not."""
    if isinstance(array, jax.Array) or not np.size(array):
        return None
    values = np.asarray(array)
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    if dtype == values.dtype:
        return None
    with np.errstate(all="ignore"):
        narrowed = values.astype(dtype)
        if values.dtype.kind in "iu":
            return None if (narrowed == values).all() else f"has integers too large for {dtype}"
        if (np.isfinite(values) & ~np.isfinite(narrowed)).any():
            return f"has values too large for {dtype}"
        if any(_loses_spread(values, narrowed, axis) for axis in range(values.ndim)):
            return f"has a column whose spread is lost in {dtype}"
    return None


def _loses_spread(values: np.ndarray, narrowed: np.ndarray, axis: int) -> bool:
    known = np.isfinite(values)
    counts = known.sum(axis)
    values, narrowed = np.where(known, values, 0), np.where(known, narrowed, 0)
    means = values.sum(axis) / counts
    gaps = np.where(known, values - np.expand_dims(means, axis), 0)
    spreads = np.sqrt((abs(gaps) ** 2).sum(axis) / counts)
    errors = abs(values - narrowed).max(axis)
    is_lost = (errors > _MAX_ERROR * spreads) & (spreads > _FLOAT64_NOISE * abs(means))
    # Among many pairs or triples, some lie close by chance.
    return bool(is_lost.any() if values.shape[axis] > 3 else is_lost.mean() > 0.1)
