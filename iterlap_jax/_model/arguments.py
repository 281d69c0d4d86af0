"""Call the user's function on the user's own arguments, while the position is traced.

Data reaches the function as it was given, so NumPy and pandas compute as in a direct call. Some
code needs more, such as `X.dot(beta)` with a NumPy `X`. Only then are arguments converted, the
most harmless first, and the result is checked against a direct call.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from iterlap_jax._checks import NEEDS_VALUES, AlteredModelError, is_traced
from iterlap_jax._model.labelled import LabelledArray, is_reordered, with_labels
from iterlap_jax._model.large_integers import check_large_integers
from iterlap_jax._model.narrowing import ADVICE, loss_from_narrowing

T = TypeVar("T")


def as_array(leaf: Any) -> Any:
    """`leaf` as an array of numbers, such as the values of a pandas column; else None."""
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, type) or not hasattr(leaf, "__array__"):
        return None
    if np.ma.is_masked(leaf):
        raise ValueError("args holds a masked array: fill or drop its masked entries first")
    values = np.asarray(leaf)
    return values if values.dtype.kind in "biufc" else None


def map_named(change: Callable[[str, Any], Any], name: str, tree: Any) -> Any:
    """`change(name, leaf)` at every leaf. Unlike in `jax.tree.map`, dicts keep their order."""
    if type(tree) is dict:
        return {key: map_named(change, f"{name}[{key!r}]", item) for key, item in tree.items()}

    def visit(path: Any, item: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        return map_named(change, where, item) if type(item) is dict else change(where, item)

    return jax.tree.map_with_path(visit, tree, is_leaf=lambda item: type(item) is dict)


def named_arrays(**trees: Any) -> dict[str, Any]:
    """The arrays of numbers in `trees`, by names such as `args[0]['y']`."""
    found: dict[str, Any] = {}
    for name, tree in trees.items():
        map_named(lambda name, leaf: found.setdefault(name, as_array(leaf)), name, tree)
    return {name: array for name, array in found.items() if array is not None}


@dataclasses.dataclass(frozen=True)
class Call:
    """The user's function with its data. Arguments of the call come before `args`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any] = dataclasses.field(default_factory=dict)
    converted: frozenset[str] = frozenset()  # Names of the leaves that become arrays for JAX.
    computes_constants: bool = False

    def __call__(self, *leading: Any) -> Any:
        def prepare(name: str, leaf: Any) -> Any:
            # The function may run several times, so it must not change its data in place.
            is_mutable = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | type)
            leaf = leaf.copy() if is_mutable and hasattr(leaf, "copy") else leaf
            if name not in self.converted:
                return leaf
            labelled = with_labels(leaf)
            return labelled if isinstance(labelled, LabelledArray) else jnp.asarray(leaf)

        # Tracing defers even JAX operations on known values, which `g.max()` as a size forbids.
        at_once = self.computes_constants
        with jax.ensure_compile_time_eval() if at_once else contextlib.nullcontext():
            call = self.map(prepare)
            return call.function(*leading, *call.args, **call.kwargs)

    def map(self, change: Callable[[str, Any], Any]) -> "Call":
        """The call with `change(name, leaf)` at every leaf. A callable pytree has leaves too."""
        names = "function", "args", "kwargs"
        return dataclasses.replace(
            self, **{name: map_named(change, name, getattr(self, name)) for name in names}
        )

    def leaves(self) -> dict[str, Any]:
        """All leaves, by names such as `args[0]['y']`."""
        found: dict[str, Any] = {}
        self.map(found.setdefault)
        return found

    def data(self) -> dict[str, Any]:
        """The arrays and the floats, by name."""
        floats = {name: leaf for name, leaf in self.leaves().items() if isinstance(leaf, float)}
        return self.arrays() | floats

    def arrays(self) -> dict[str, Any]:
        """The leaves that are arrays of numbers, by name."""
        return named_arrays(function=self.function, args=self.args, kwargs=self.kwargs)


def trace_call(
    call: Call,
    trace: Callable[[Call], T],
    evaluate: Callable[[Call, T], Any] | None = None,
) -> T:
    """`trace(call)`, for the least changed form of `call` that can be traced.

    The result is a pytree that holds the trace's constants. `evaluate(call, traced)` gives the log
    density at some point, without tracing.

    Raises:
        AlteredModelError: If JAX would compute something else than the function means.
    """
    errors: list[Exception] = []
    for converted in _conversions(call):
        for computes_constants in (False, True):
            form = dataclasses.replace(
                call, converted=converted, computes_constants=computes_constants
            )
            try:
                traced = trace(form)
            except AlteredModelError:
                raise
            except Exception as error:
                errors.append(error)
                if _wants_a_value(error):
                    continue
                break
            again = functools.partial(trace, form)
            check_large_integers(again, traced, call.function, call.arrays())
            if converted:
                _check_agreement(call, form, traced, evaluate)
            return traced
    failure = next((error for error in errors if not _wants_a_value(error)), errors[0])
    if _wants_a_value(failure):
        failure.add_note(
            "The position is traced, and so are the arrays of fit_batch and the arguments of an "
            "enclosing jit or vmap. Use jax.numpy and jnp.where on them."
        )
    raise failure


def _wants_a_value(error: Exception) -> bool:
    # For a traced shape JAX raises a plain TypeError.
    return isinstance(error, NEEDS_VALUES) or "concrete values" in str(error)


def _conversions(call: Call) -> Iterator[frozenset[str]]:
    """Growing sets of leaves to convert, from none to all."""
    leaves = call.leaves()
    arrays = {
        name: array for name, array in call.arrays().items() if not isinstance(array, jax.Array)
    }
    yield frozenset()
    harmless = [
        name
        for name in arrays
        if isinstance(leaves[name], np.ndarray) and not loss_from_narrowing(arrays[name])
    ]
    converted: frozenset[str] = frozenset()
    for more in (
        [name for name in harmless if arrays[name].dtype.kind == "f"],
        harmless,
        [name for name in arrays if not isinstance(leaves[name], np.integer)],
        [name for name, leaf in leaves.items() if isinstance(leaf, float | complex)],
        [name for name, leaf in leaves.items() if type(leaf) is int or name in arrays],
    ):
        if not converted.issuperset(more):
            converted = converted.union(more)
            yield converted


def _check_agreement(
    call: Call, form: Call, traced: T, evaluate: Callable[[Call, T], Any] | None
) -> None:
    """Raise if converting arguments changed the density, or may have where that cannot be seen."""
    leaves = call.leaves()
    names = sorted(form.converted)
    harms = [
        f"{name} {loss}. {ADVICE}" for name in names if (loss := loss_from_narrowing(leaves[name]))
    ]
    harms += [
        f"pandas would match the rows of {one} and {other} by label, and JAX by place"
        for one, other in itertools.combinations(names, 2)
        if is_reordered(leaves[one], leaves[other])
    ]
    direct = converted = np.nan
    # A function that takes only JAX arrays has no other density to prefer.
    with contextlib.suppress(Exception), jax.ensure_compile_time_eval():
        if evaluate is not None:
            direct, converted = evaluate(call, traced), evaluate(form, traced)
    if is_traced((direct, converted)) or not np.isfinite(direct):
        if not harms:
            return
    elif math.isclose(direct, converted, rel_tol=1e-4, abs_tol=1e-2):
        return
    raise AlteredModelError(
        f"The function can be traced only with JAX arrays for {', '.join(names)}, and that "
        "changes its value. "
        + "".join(f"{harm}. " for harm in harms)
        + "Or let the function finish its work in NumPy or pandas, and then call jnp.asarray."
    )
