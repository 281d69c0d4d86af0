"""Maps between a constrained parameter and unconstrained numbers.

They match NumPyro's, so unconstrained values mean the same in both libraries. Ours work on NumPy
and JAX arrays alike, with any leading axes.
"""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from iterlap_jax._checks import is_traced
from iterlap_jax._model.widening import float_limits, widened
from iterlap_jax._numerics.arrays import Namespace, namespace, sigmoid, softplus
from iterlap_jax._numerics.compiling import ROWS_AT_ONCE, on_rows
from iterlap_jax._numerics.loops import select

Shape = tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """The real line, and the base of all constraints."""

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        """The constrained value, and the log determinant of the map's Jacobian."""
        return free, 0.0

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""
        return value

    def contains(self, value: Any) -> Any:
        """Flags that all hold if `value` is strictly inside."""
        return namespace(value).ones(value.shape, bool)

    def constrain_rows(self, free: Array) -> Array:
        """The constrained values of a leading axis."""
        return self.constrain(free)[0]

    def unconstrain_rows(self, values: Array) -> Array:
        """The unconstrained values of a leading axis; NaN for those that are outside."""
        flags, free = self.contains(values), self.unconstrain(values)
        inside = flags.all(axis=tuple(range(1, flags.ndim)))
        return select(inside, free, namespace(free).full_like(free, np.nan))

    def free_shape(self, shape: Shape) -> Shape:
        """The shape of the unconstrained value. Raises `ValueError` if `shape` does not suit."""
        return shape

    def __repr__(self) -> str:
        return "real"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Bounds(Constraint):
    """A lower bound, an upper bound or both, on every entry."""

    low: Any
    high: Any

    def _limits(self, like: Array) -> tuple[Namespace, Any, Any]:
        xp = jnp if is_traced(self) else namespace(like)
        low, high = (
            None if limit is None else xp.broadcast_to(xp.asarray(limit, like.dtype), like.shape)
            for limit in (self.low, self.high)
        )
        return xp, low, high

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        xp, low, high = self._limits(free)
        if high is None:
            return low + xp.maximum(xp.exp(free), _margin(low)), free.sum()
        if low is None:
            return high - xp.maximum(xp.exp(free), _margin(high)), free.sum()
        value = low + (high - low) * sigmoid(free)
        log_slopes = xp.log(high - low) + _log_logistic_slope(free)
        return xp.clip(value, low + _margin(low), high - _margin(high)), log_slopes.sum()

    def unconstrain(self, value: Array) -> Array:
        xp, low, high = self._limits(value)
        if high is None or low is None:
            return xp.log(value - low if high is None else high - value)
        return xp.log(value - low) - xp.log(high - value)

    def contains(self, value: Any) -> Any:
        _, low, high = self._limits(value)
        return (True if low is None else low < value) & (True if high is None else high > value)

    def free_shape(self, shape: Shape) -> Shape:
        for limit in jax.tree.leaves(self):
            sizes = zip(np.shape(limit)[::-1], shape[::-1], strict=False)
            if np.ndim(limit) > len(shape) or any(own not in (1, size) for own, size in sizes):
                raise ValueError(f"its bound has shape {np.shape(limit)}")
        return shape

    def __repr__(self) -> str:
        if self.high is None:
            return f"greater_than({self.low})"
        return (
            f"less_than({self.high})" if self.low is None else f"interval({self.low}, {self.high})"
        )


def _margin(limit: Array) -> Array:
    # Rounding must not put a value on its bound, where many densities are infinite.
    eps, tiny = _limits_of(limit)
    return eps * abs(limit if namespace(limit) is np else lax.stop_gradient(limit)) + tiny


def _limits_of(like: Array) -> tuple[Any, ...]:
    if namespace(like) is np:
        return np.finfo(like.dtype).eps, np.finfo(like.dtype).tiny
    return float_limits(like.dtype)


def _log_logistic_slope(free: Array) -> Array:
    return -2 * softplus(free) + free


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Simplex(Constraint):
    """Positive entries that sum to one along the last axis, by stick breaking."""

    @staticmethod
    def _offsets(free: Array) -> Array:
        # They map zero to equal shares.
        xp = namespace(free)
        remaining = xp.arange(free.shape[-1], 0, -1, dtype=free.dtype)
        return xp.broadcast_to(xp.log(remaining), free.shape)

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        xp = namespace(free)
        logits = free - self._offsets(free)
        zero = xp.zeros_like(logits[..., :1])
        log_left = xp.cumsum(-softplus(logits), axis=-1)
        log_value = xp.concatenate([zero, log_left], -1)
        log_value = log_value + xp.concatenate([-softplus(-logits), zero], -1)
        return xp.maximum(xp.exp(log_value), _limits_of(free)[1]), log_value.sum()

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        left = xp.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]
        return xp.log(value[..., :-1]) - xp.log(left) + self._offsets(left)

    def contains(self, value: Any) -> Any:
        return (value > 0).all(axis=-1) & (abs(value.sum(axis=-1) - 1) < 1e-4)

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("a simplex needs a last axis of at least 2 entries")
        return (*shape[:-1], shape[-1] - 1)

    def __repr__(self) -> str:
        return "simplex"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Ordered(Constraint):
    """Entries that increase along the last axis."""

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        xp = namespace(free)
        steps = xp.concatenate([free[..., :1], xp.exp(free[..., 1:])], axis=-1)
        return xp.cumsum(steps, axis=-1), free[..., 1:].sum()

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        return xp.concatenate([value[..., :1], xp.log(xp.diff(value, axis=-1))], axis=-1)

    def contains(self, value: Any) -> Any:
        return value[..., 1:] > value[..., :-1]

    def free_shape(self, shape: Shape) -> Shape:
        if not shape:
            raise ValueError("an ordered parameter needs at least one axis")
        return shape

    def __repr__(self) -> str:
        return "ordered"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Transformed(Constraint):
    """The image of a NumPyro transform."""

    transform: Any

    def constrain(self, free: Array) -> tuple[Array, ArrayLike]:
        value = self.transform(free)
        log_jacobian = jnp.sum(self.transform.log_abs_det_jacobian(free, value))
        return value.astype(free.dtype), log_jacobian.astype(free.dtype)

    def unconstrain(self, value: Array) -> Array:
        return self.transform.inv(value).astype(value.dtype)

    def contains(self, value: Any) -> Any:
        # NumPyro's own tests admit the boundary, and are too strict for float32 elsewhere.
        free = self.transform.inv(jnp.asarray(value))
        gap = jnp.abs(self.transform(free) - value)
        return jnp.isfinite(free).all() & (gap <= 1e-3 * jnp.abs(value).max()).all()

    def constrain_rows(self, free: Array) -> Array:
        return on_rows(_constrain_each, self, free, ROWS_AT_ONCE)

    def unconstrain_rows(self, values: Array) -> Array:
        return on_rows(_unconstrain_each, self, values, ROWS_AT_ONCE)

    def free_shape(self, shape: Shape) -> Shape:
        if len(shape) < self.transform.codomain.event_dim:
            raise ValueError(f"it needs {self.transform.codomain.event_dim} or more axes")
        return tuple(self.transform.inverse_shape(shape))

    def __repr__(self) -> str:
        return f"NumPyro's {type(self.transform).__name__}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class _TracedInFloat32(Transformed):
    def constrain_rows(self, free: Array) -> Array:
        return on_rows(_constrain_each_widened, Transformed(self.transform), free, ROWS_AT_ONCE)


def as_traced(constraint: Constraint) -> Constraint:
    """The constraint that a widened density has. NumPyro's still clip at the limits of float32."""
    return _TracedInFloat32(constraint.transform) if type(constraint) is Transformed else constraint


def _constrain_each(constraint: Constraint, free: Array) -> Array:
    return jax.vmap(constraint.constrain)(free)[0]


_constrain_each_widened = widened(_constrain_each, num_data=1)


def _unconstrain_each(constraint: Constraint, values: Array) -> Array:
    inside, free = jax.vmap(constraint.contains)(values), jax.vmap(constraint.unconstrain)(values)
    return select(inside, free, jnp.full_like(free, np.nan))


def frozen(constraint: Constraint) -> Constraint:
    """A copy that shares no NumPy array with the user."""
    return jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, constraint
    )


def is_constraint(item: Any) -> bool:
    """Whether `item` is one of ours, or a NumPyro constraint or transform."""
    # A NumPyro object can exist only if NumPyro has been imported.
    numpyro = sys.modules.get("numpyro.distributions")
    foreign = (numpyro.constraints.Constraint, numpyro.transforms.Transform) if numpyro else ()
    return isinstance(item, (Constraint, *foreign))


def as_constraint(item: Any) -> Constraint:
    """Our form of anything that `is_constraint` accepts, or of None."""
    if item is None or isinstance(item, Constraint):
        return item or Constraint()
    numpyro = sys.modules["numpyro.distributions"]
    if isinstance(item, numpyro.transforms.Transform):
        return frozen(Transformed(item))
    try:
        return frozen(Transformed(numpyro.biject_to(item)))
    except NotImplementedError as error:
        raise ValueError(f"constraints: {item} has no map from the real numbers") from error


def _limit(name: str, limit: Any, open_end: float) -> Any:
    """A finite bound, or None for `open_end`."""
    if is_traced(limit):
        return jnp.asarray(limit)
    values = np.asarray(limit)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of numbers, got {limit!r}")
    if (values == open_end).all():
        return None
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be all finite or all {open_end}, got {limit}")
    return values.astype(float)


def interval(low: ArrayLike, high: ArrayLike) -> Constraint:
    """Entries between `low` and `high`. Arrays of bounds broadcast to the parameter."""
    lower, upper = _limit("low", low, -np.inf), _limit("high", high, np.inf)
    if lower is None and upper is None:
        return Constraint()
    both_known = lower is not None and upper is not None and not is_traced((lower, upper))
    if both_known and not (lower < upper).all():
        raise ValueError(f"interval needs low < high, got low={low} and high={high}")
    return Bounds(lower, upper)


def greater_than(low: ArrayLike) -> Constraint:
    """Entries above `low`."""
    return interval(low, np.inf)


def less_than(high: ArrayLike) -> Constraint:
    """Entries below `high`."""
    return interval(-np.inf, high)


positive = greater_than(0.0)
simplex = Simplex()
ordered = Ordered()
