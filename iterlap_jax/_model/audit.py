"""Examine the trace of a model for what JAX would get wrong in silence, before it is fitted."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import AlteredModelError, is_traced
from iterlap_jax._model.program import Program, freeze, jaxpr_of, trace, types_of
from iterlap_jax._unstable.guards import with_guards
from iterlap_jax._unstable.integers import (
    ALL_SUSPECTS,
    NO_SUSPECT,
    find_suspects,
    index_limits,
    index_ranges,
    may_overflow,
    run_disturbed,
)
from iterlap_jax._unstable.jax import place_of
from iterlap_jax._unstable.ranges import Analysis, Visit

# Gives the user's arrays by name. Only an error needs them.
Named = Callable[[], dict[str, Any]]


class Audited(NamedTuple):
    """Two programs of a log density, which give the same values."""

    guarded: Program  # It is fitted.
    as_written: Program


def audited(
    function: Callable[..., Any],
    point: Any,
    named: Named,
    rows: Sequence[Any] | None = None,
    *,
    checks_integers: bool = True,
) -> Audited:
    """Trace a density, check its integers, and guard its derivatives.

    Args:
        function: It takes a point, and in a batch also a list of one member's rows.
        point: One where the density should be finite.
        named: The user's data.
        rows: The arrays of a batch, each with a leading axis of members.
        checks_integers: False if that has been done for each member.

    Raises:
        AlteredModelError: If it uses an integer that overflowed, or an index out of range.
    """
    types = [] if rows is None else [[_type_of_row(values) for values in rows]]
    closed, output = jaxpr_of(function, types_of(point), *types)
    analysis = Analysis(closed, rows or ())
    if checks_integers:
        _check_integers(closed, analysis, [point], rows or (), named)
    as_written = freeze(closed, output)
    guarded = with_guards(closed, analysis)
    return Audited(as_written if guarded is closed else freeze(guarded, output), as_written)


def check_integers(closed: Any, inputs: list[Any], named: Named) -> None:
    """Raise if the results of a trace at these inputs use an overflow or an index out of range."""
    _check_integers(closed, Analysis(closed, follows_floats=False), inputs, (), named)


def uses_bad_integers(density: Program, point: Array) -> Array | bool:
    """Make the check of `audited` within a trace, where no error can be raised."""
    closed = jaxpr_of(density, point)[0]
    suspects = find_suspects(Analysis(closed, follows_floats=False))
    if not suspects:
        return False
    choices = np.array([NO_SUSPECT, ALL_SUSPECTS], np.int32)
    run = functools.partial(run_disturbed, closed, suspects)
    (values,) = jax.lax.map(lambda which: run(which, point), choices)
    return (values[0] != values[1]) & ~jnp.isnan(values).all()


def _type_of_row(values: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(values.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(values.shape[1:], dtype)


def _check_integers(
    closed: Any, analysis: Analysis, inputs: list[Any], rows: Sequence[Any], named: Named
) -> None:
    suspects = find_suspects(analysis)
    if not suspects:
        return
    types = [*inputs, *map(_type_of_row, rows)]
    program = trace(functools.partial(run_disturbed, closed, suspects), np.int32(0), *types)
    if is_traced((program, inputs, rows)):
        return

    def results(which: int) -> list[np.ndarray]:
        """Each has a leading axis of members."""
        shared = [np.int32(which), *inputs]
        if not rows:
            return [np.asarray(x)[None] for x in program.call_compiled(*shared)]
        repeated = [np.broadcast_to(x, (len(rows[0]), *x.shape)) for x in shared]
        return program.map(*repeated, *jax.device_get(rows))

    def members_changed_by(which: int) -> np.ndarray:
        is_changed = np.zeros(len(usual[0]), bool)
        for old, new in zip(usual, results(which), strict=True):
            differs = (old != new) & ((old == old) | (new == new))
            is_changed |= differs.reshape(len(old), -1).any(axis=1)
        return np.flatnonzero(is_changed)

    with jax.ensure_compile_time_eval():
        try:
            usual = results(NO_SUSPECT)
            members = members_changed_by(ALL_SUSPECTS)
        except jax.errors.JaxRuntimeError:
            return  # A solver fails at this point, which the fit will report.
        if not len(members):
            return
        culprits = (x for place, x in enumerate(suspects) if len(members_changed_by(place)))
        culprit = next(culprits, suspects[0])
    member = f" This is so for member {members[0]}." if rows else ""
    raise AlteredModelError(_describe(culprit, analysis, named()) + member)


def _describe(visit: Visit, analysis: Analysis, named: dict[str, Any]) -> str:
    equation = visit.equation
    overflows = may_overflow(visit)
    ranges = visit.operands if overflows else index_ranges(visit)
    sources = [analysis.data[place] for own in ranges for place in own.sources]
    names = [name for name, data in named.items() if any(_is_same(data, x) for x in sources)]
    subject = f" from {', '.join(names)}" if names else ""
    place = place_of(equation).text
    if overflows:
        dtype = equation.outvars[0].aval.dtype
        return (
            f"Arithmetic on integers{subject} gives a number too large for {dtype}{place}, which "
            "JAX would wrap around. Convert them to floats first, as with np.asarray(x, float)."
        )
    pairs = zip(ranges, index_limits(equation), strict=True)
    size = next(limit + 1 for index, limit in pairs if index.low < 0 or index.high > limit)
    return (
        f"An index{subject} is out of range for an axis of {size:,} entries{place}. JAX would use "
        "another entry, or none. Count from 0, or say what is meant, as in "
        'x.at[index].get(mode="clip").'
    )


def _is_same(given: Any, traced: Any) -> bool:
    return not is_traced(given) and np.array_equal(np.ravel(given), np.ravel(traced))
