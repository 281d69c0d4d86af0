"""Give a zero gradient to entries that the data hold at a singular point.

A rate times an exposure of zero is zero for every rate. Its log has an infinite slope, which JAX
multiplies by that zero to get NaN. The guards change derivatives only, never a value.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._unstable.bounds import kind_of
from iterlap_jax._unstable.jax import (
    CUSTOM_JVP,
    PLAIN_CALLS,
    as_call,
    bind,
    equations_in,
    inner_jaxprs,
    with_equations,
)
from iterlap_jax._unstable.links import is_entrywise
from iterlap_jax._unstable.ranges import Analysis, Visit, is_singular

# Their slopes are finite even where an operand is not.
_LINEAR = frozenset(
    "abs add clamp convert_element_type copy max min neg select_n stop_gradient sub".split()  # noqa: SIM905
)


def with_guards(closed: Any, analysis: Analysis) -> Any:
    """Return the trace with a guard on each equation that needs one; itself if none does."""
    # Rewriting copies an equation, but keeps the variables of its results.
    varying: dict[Any, set[int]] = {}
    for visit in analysis.visits:
        if _needs_guard(visit, varying):
            places = {place for place, operand in enumerate(visit.operands) if operand.varies}
            varying.setdefault(visit.equation.outvars[0], set()).update(places)
    if not varying:
        return closed

    def change(equation: Any) -> Any:
        places = varying.get(equation.outvars[0]) if equation.outvars else None
        if not places:
            return equation
        if equation.primitive.name == "dot_general":
            return as_call(equation, functools.partial(_guarded_product, equation))
        floats = sorted(place for place in places if kind_of(equation.invars[place]) == "f")
        try:
            return as_call(equation, lambda *operands: guarded(equation, list(operands), floats))
        except Exception:
            # It has no derivative: diffrax refuses one for its steps, and JAX for betainc's shapes.
            return equation

    return with_equations(closed, change)


def _needs_guard(visit: Visit, guarded_so_far: dict[Any, set[int]]) -> bool:
    equation, operands, result = visit
    name = equation.primitive.name
    if not result.varies or kind_of(equation.outvars[0]) != "f" or name in _LINEAR:
        return False
    has_poles = any(found.has_poles for found in (*operands, result))
    if name == "dot_general":
        return has_poles
    if name == CUSTOM_JVP:
        # Its own rule is differentiated, in place of the equations within it.
        inner = equations_in(next(inner_jaxprs(equation)))
        is_needed = has_poles or any(x.outvars and x.outvars[0] in guarded_so_far for x in inner)
    else:
        is_needed = name not in PLAIN_CALLS and (has_poles or is_singular(equation, operands))
    return is_needed and is_entrywise(equation)


def guarded(equation: Any, operands: list[Any], varying: list[int]) -> Array:
    """Compute an entrywise equation, with no derivative where its value or slope is not finite.

    `varying` are the places of the operands that are differentiated.
    """

    def compute(*moved: Array) -> Array:
        given = dict(enumerate(operands)) | dict(zip(varying, moved, strict=True))
        return bind(equation.primitive, equation.params, list(given.values()))[0]

    held = [lax.stop_gradient(operands[at]) for at in varying]
    value, slope = jax.jvp(compute, held, list(map(jnp.ones_like, held)))
    is_regular = jnp.isfinite(value) & jnp.isfinite(slope)
    for operand in held:
        is_regular &= jnp.isfinite(operand)
    if equation.primitive.name == "pow":
        # At zero, a power under 2 has a finite slope but an infinite curvature.
        is_regular &= operands[0] != 0

    # On the way in for reverse mode, and on the way out for forward mode.
    def shield(x: Array) -> Array:
        return jnp.where(is_regular, x, lax.stop_gradient(x)) if x.shape == value.shape else x

    # A custom rule holds only for the shapes that it was traced with.
    moved = [operands[at] for at in varying]
    if equation.primitive.name != CUSTOM_JVP:
        moved = [jnp.broadcast_to(x, value.shape) for x in moved]
    return shield(compute(*map(shield, moved)))


def _guarded_product(equation: Any, *operands: Array) -> Array:
    """Compute a matrix product, with no derivative in the entries that are not finite."""
    (exact,) = bind(equation.primitive, equation.params, lax.stop_gradient(operands))
    finite = [jnp.where(jnp.isfinite(operand), operand, 0) for operand in operands]
    return jnp.where(
        jnp.isfinite(exact), bind(equation.primitive, equation.params, finite)[0], exact
    )
