"""Find NumPy integers that JAX has cut to 32 bits, which it does in silence without x64.

A trace holds only what was left of them. So where its constants look like such remains, the
function runs again while we watch what it hands to JAX.
"""

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import jax
import numpy as np

from iterlap_jax._checks import AlteredModelError
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._unstable.jax import is_in_jax

# Of integers that wrap around, all but one in two thousand land beyond this.
_LEAST_REMAINS = 2**20
_LIMIT = 2**31


def check_large_integers(
    run: Callable[[], Any], traced: Any, function: Any, named: dict[str, Any]
) -> None:
    """Raise if a trace holds integers that have wrapped around.

    Args:
        run: It traces the user's function again.
        traced: A pytree that holds the constants of the trace.
        function: The user's function.
        named: Its arguments' arrays, by name.
    """
    if has_x64():
        return
    constants = [x for x in jax.tree.leaves(traced) if isinstance(x, np.ndarray) and x.size]
    at_hand = [*named.values(), *_closed_over(function)]
    if not (any(map(_may_be_remains, constants)) or any(map(_is_too_large, at_hand))):
        return
    for values, variable in _handed_to_jax(run):
        dtype = jax.dtypes.canonicalize_dtype(values.dtype)
        largest = np.ravel(values)[np.argmax(abs(np.ravel(values).astype(float)))]
        remains = np.float32(largest.astype(dtype))
        if not any(
            (x.astype(np.float32) == remains).any() for x in constants if x.dtype.kind != "c"
        ):
            continue
        large = [name for name, data in named.items() if _is_too_large(data)]
        same = [name for name in large if np.array_equal(np.ravel(named[name]), np.ravel(values))]
        subject = " and ".join(same or large) or "An array"
        raise AlteredModelError(
            f"{subject}{variable} has integers too large for {dtype}, such as {largest:,}, which "
            "JAX would wrap around. Convert it to floats, as with np.asarray(x, float). Or enable "
            'x64 with jax.config.update("jax_enable_x64", True)'
        )


def _is_too_large(item: Any) -> bool:
    if not isinstance(item, np.ndarray | np.integer) or item.dtype.kind not in "iu":
        return False
    values = np.asarray(item)
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(values.dtype))
    return bool(values.size) and bool(values.min() < limits.min or values.max() > limits.max)


def _may_be_remains(constant: np.ndarray) -> bool:
    # JAX may have turned a single integer into a float. Scalars come in one vector.
    is_short = constant.dtype.kind == "f" and constant.ndim < 2 and constant.size < 1000
    if not (constant.dtype == np.int32 or is_short):
        return False
    sizes = abs(constant.astype(float))
    return bool(((sizes >= _LEAST_REMAINS) & (sizes <= _LIMIT)).any())


def _closed_over(function: Any) -> list[Any]:
    """List a function's outside variables. A multiple of 2³² leaves no remains to notice."""
    if not inspect.isfunction(function):
        return []
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It is not yet assigned.
            found.append(cell.cell_contents)
    return found


def _handed_to_jax(run: Callable[[], Any]) -> Iterator[tuple[np.ndarray, str]]:
    """Yield each large array that a function of JAX receives, with the caller's name for it."""
    found: dict[int, tuple[Any, str]] = {}

    def watch(frame: FrameType, *_: Any) -> None:
        caller = frame.f_back
        if is_in_jax(frame.f_code.co_filename) and caller is not None:
            for argument in frame.f_locals.values():
                for item in argument if type(argument) is tuple else [argument]:
                    if id(item) not in found and _is_too_large(item):
                        found[id(item)] = item, _variable_of(item, caller)

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        run()
    finally:
        sys.settrace(before)
    for item, variable in found.values():
        yield np.asarray(item), variable


def _variable_of(item: Any, frame: FrameType | None) -> str:
    """Name the outermost variable that holds `item`, within the user's function."""
    name = ""
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("iterlap_jax"):
        if not is_in_jax(frame.f_code.co_filename):
            used = {key: frame.f_globals.get(key) for key in frame.f_code.co_names}
            for key, value in (used | dict(frame.f_locals)).items():
                name = f" ({key} in {frame.f_code.co_name})" if value is item else name
        frame = frame.f_back
    return name
