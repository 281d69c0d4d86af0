"""The log gamma function and its two derivatives in float64, for arrays on a CPU.

XLA's take 40 to 170 ns for each entry, which is nearly all the time of a beta or negative binomial
likelihood. Stirling's series, with one or two logs and no call of a sine, takes under 10.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from iterlap_jax._unstable.jax import (
    as_call,
    equations_in,
    order_of_log_gamma,
    rewritten,
    with_equations,
)

# From this argument on, eight terms of each series reach the last digit.
_SHIFT = 8
_POWERS = np.arange(2, 17, 2)
_BERNOULLI = special.bernoulli(16)[_POWERS]
_SINE = np.array([(-1) ** k * np.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)])
_LEAST_SIZE = 64  # Fewer entries would not repay another trace.


def _series(coefficients: np.ndarray, x: Array) -> Any:
    """A polynomial in x²."""
    return functools.reduce(lambda total, one: total * x * x + one, coefficients[::-1].tolist())


def _sine(x: Array) -> Array:
    """Of πx, for |x| ≤ ½."""
    return x * _series(_SINE, x)


def _shifted(x: Array) -> tuple[Array, list[Array]]:
    """A large argument for x, or for 1 − x if x is negative; and the steps that lead up to it."""
    x = jnp.where(x < 0, 1 - x, x)
    return jnp.where(x < _SHIFT, x + _SHIFT, x), [x + step for step in range(_SHIFT)]


def _sum_of_inverses(terms: list[Array]) -> Array:
    """With one division."""
    above, below = jnp.ones_like(terms[0]), terms[0]
    for term in terms[1:]:
        above, below = above * term + below, below * term
    return above / below


def log_gamma(x: Array) -> Array:
    """The log of |Γ(x)|."""
    large, steps = _shifted(x)
    main = (large - 0.5) * (jnp.log(large) - 1) + 0.5 * (math.log(2 * math.pi) - 1)
    main += _series(_BERNOULLI / (_POWERS * (_POWERS - 1)), 1 / large) / large
    product = jnp.where(steps[0] < _SHIFT, math.prod(steps), 1)
    reflected = abs(_sine(x - jnp.round(x))) / (math.pi * product)
    return jnp.where(x < 0, -main, main) - jnp.log(jnp.where(x < 0, reflected, product))


def digamma(x: Array) -> Array:
    """Its derivative, which is NaN at the negative poles."""
    (large, steps), rest = _shifted(x), x - jnp.round(x)
    inverse = 1 / large
    value = jnp.log(large) - inverse * (0.5 + inverse * _series(_BERNOULLI / _POWERS, inverse))
    value -= jnp.where(steps[0] < _SHIFT, _sum_of_inverses(steps), 0)
    value -= jnp.where(x < 0, math.pi * _sine(0.5 - abs(rest)) / _sine(rest), 0)
    return jnp.where((x < 0) & (rest == 0), np.nan, value)


def trigamma(x: Array) -> Array:
    """Its second derivative."""
    large, steps = _shifted(x)
    inverse = 1 / large
    value = inverse * (1 + inverse * (0.5 + inverse * _series(_BERNOULLI, inverse)))
    value += jnp.where(steps[0] < _SHIFT, _sum_of_inverses([step**2 for step in steps]), 0)
    return jnp.where(x < 0, (math.pi / _sine(x - jnp.round(x))) ** 2 - value, value)


def _substitute(equation: Any) -> Callable[[Array], Array] | None:
    order = order_of_log_gamma(equation)
    if order is None:
        return None
    result = equation.outvars[0].aval
    is_worth_it = result.dtype == np.float64 and result.size >= _LEAST_SIZE
    return (log_gamma, digamma, trigamma)[order] if is_worth_it else None


def has_slow_gammas(closed: Any) -> bool:
    """Whether `with_quick_gammas` would change a trace."""
    return any(map(_substitute, equations_in(closed)))


def with_quick_gammas(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with these in place of XLA's. Its derivatives must already have been taken."""

    def change(equation: Any) -> Any:
        substitute = _substitute(equation)
        if substitute is None:
            return equation
        return as_call(equation, lambda *operands: substitute(operands[-1]))

    def call(*args: Any) -> Any:
        return rewritten(function, lambda closed: with_equations(closed, change), *args)(*args)

    return call
