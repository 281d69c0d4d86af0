"""Open the loops and branches of a JAX trace, so that constants within them can be set apart.

They are rebuilt by JAX's public functions. An opener gives the inner jaxprs and the options of
its runner, or None to leave the equation closed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from iterlap_jax._unstable.jax import Literal, depends_on_platform, inner_jaxprs, opened

Opened = tuple[Sequence[Any], dict[str, Any]] | None
Body = Callable[..., list[Array]]


def _holds_arrays(closed: Any) -> bool:
    return bool(opened(closed)[1]) or any(
        any(isinstance(atom, Literal) and np.ndim(atom.val) for atom in equation.invars)
        or any(map(_holds_arrays, inner_jaxprs(equation)))
        for equation in closed.eqns
    )


def _open_scan(equation: Any) -> Opened:
    params, body = equation.params, equation.params["jaxpr"]

    def count_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(atom.aval.shape != aval.shape for atom, aval in zip(outer, inner, strict=True))

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    return [body], options | {
        "num_carried": len(equation.outvars) - count_stacked(equation.outvars, body.out_avals),
        "num_stacked": count_stacked(equation.invars, body.in_avals),
    }


def _run_scan(
    bodies: list[Body], operands: list[Array], num_carried: int, num_stacked: int, **options: Any
) -> list[Array]:
    end = len(operands) - num_stacked
    shared, initial, stacked = (
        operands[: end - num_carried],
        operands[end - num_carried : end],
        operands[end:],
    )

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        results = bodies[0](*shared, *carry, *rows)
        return results[:num_carried], results[num_carried:]

    final, outputs = lax.scan(step, initial, stacked, **options)
    return final + outputs


def _open_while(equation: Any) -> Opened:
    params = equation.params
    # Under the user's own vmap a loop can have one condition a lane, which `while_loop` refuses.
    if params["cond_jaxpr"].out_avals[0].shape:
        return None
    options = {name: params[name] for name in ("cond_nconsts", "body_nconsts")}
    return [params["cond_jaxpr"], params["body_jaxpr"]], options


def _run_while(
    bodies: list[Body], operands: list[Array], cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    start = cond_nconsts + body_nconsts
    return lax.while_loop(
        lambda state: bodies[0](*operands[:cond_nconsts], *state)[0],
        lambda state: bodies[1](*operands[cond_nconsts:start], *state),
        operands[start:],
    )


def _open_cond(equation: Any) -> Opened:
    return None if depends_on_platform(equation) else (equation.params["branches"], {})


def _open_jit(equation: Any) -> Opened:
    # Most are JAX's own functions, which hold no data and are cheaper left closed.
    inner = equation.params["jaxpr"]
    return ([inner], {}) if _holds_arrays(inner) else None


OPENERS = {"scan": _open_scan, "while": _open_while, "cond": _open_cond, "jit": _open_jit}
RUNNERS: dict[str, Callable[..., list[Array]]] = {
    "scan": _run_scan,
    "while": _run_while,
    "cond": lambda bodies, operands: lax.switch(operands[0], bodies, *operands[1:]),
    "jit": lambda bodies, operands: bodies[0](*operands),
}
