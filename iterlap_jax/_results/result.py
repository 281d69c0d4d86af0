"""The result of every method."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from iterlap_jax._checks import check_integer, check_key, is_traced
from iterlap_jax._diagnosis.verdict import Diagnostics
from iterlap_jax._fitting.outcome import History
from iterlap_jax._model.space import Space
from iterlap_jax._results import summary as _summary
from iterlap_jax._results.mixture import (
    GaussianMixture,
    draw_points,
    keys_for,
    log_density,
    over_batch,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A Gaussian mixture fitted to a density, with its evidence and a verdict. It is a pytree.

    A batch of fits, from `fit_batch` or `vmap`, has a leading axis on every array and on the
    results of its methods. `fit[i]` is one member.

    Attributes:
        mixture: The approximation, over the flat unconstrained vector.
        log_evidence: An importance-sampling estimate of log ∫ exp(logdensity). It is the only
            part of a fit with a derivative with respect to `args`.
        log_evidence_error: Its standard error.
        reliable: Whether the draws and the evidence can be used.
        status: Why the fit stopped, as the integer of a `Status`.
        diagnostics: The figures behind the verdict.
        history: Progress round by round.
        batch_index: The row of `fit_batch`'s `args` that was fitted; otherwise 0.
    """

    mixture: GaussianMixture
    log_evidence: Array
    log_evidence_error: Array
    reliable: Array
    status: Array
    diagnostics: Diagnostics
    history: History
    batch_index: Array
    _space: Space
    _method_name: str = dataclasses.field(metadata={"static": True})

    def sample(self, key: Array, num_samples: int) -> Any:
        """Independent draws in the user's structure and space, on a leading axis."""
        check_key(key)
        size = check_integer("num_samples", num_samples, 0)
        return _sample(self.mixture, self._space, key, size)

    def log_prob(self, position: Any) -> Array:
        """The normalised log density of one position; -inf outside the constraints.

        A batch takes one position for all members, or one for each.
        """
        return _log_prob(self.mixture, self._space, self._one_per_member(position))

    def constrain(self, points: ArrayLike) -> Any:
        """The positions of flat unconstrained `points[..., d]`, such as `mixture.means`."""
        layout, batch_shape = self._space.layout, self.status.shape
        points = jnp.asarray(points, layout.dtype)
        if (
            points.shape[-1:] != (layout.dim,)
            or points.shape[:-1][: len(batch_shape)] != batch_shape
        ):
            expected = ", ".join(map(str, (*batch_shape, "...", layout.dim)))
            raise ValueError(f"points must have shape ({expected}), got {points.shape}")
        return _constrain(self._space, points, len(batch_shape))

    def unconstrain(self, position: Any) -> Array:
        """The flat unconstrained vector of one position; NaN outside the constraints."""
        unconstrain = over_batch(type(self._space).unconstrain, self.status.ndim)
        return unconstrain(self._space, self._one_per_member(position))

    def summary(self) -> str:
        """A table by parameter name and the verdict in words; for a batch, which fits failed."""
        if not self._has_values():
            raise TypeError("summary() needs values: call it outside jit and vmap")
        return _summary.Text(_summary.describe(self, max_rows=None))

    def __getitem__(self, index: Any) -> "Fit":
        if not self.status.ndim:
            raise TypeError("only a batch of fits can be indexed")
        # JAX would clamp an index that is out of range, and iteration would never end.
        if isinstance(index, int | np.integer) and not -len(self.status) <= index < len(
            self.status
        ):
            raise IndexError(f"index {index} is out of range for {len(self.status)} fits")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not self._has_values():
            return f"Fit({self._method_name}, log_evidence={self.log_evidence!r}, ...)"
        return _summary.describe(self, max_rows=30)

    def _has_values(self) -> bool:
        return isinstance(self.status, Array | np.ndarray) and not is_traced(self)

    def _one_per_member(self, position: Any) -> list[Any]:
        batch_shape, shapes = self.status.shape, self._space.layout.shapes
        leaves = self._space.read(position, "position", None)
        leading = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
        if leading not in ((), batch_shape):
            raise ValueError(
                f"position must be one position, got leading axes {leading}. Use jax.vmap for many"
            )
        if leading == batch_shape:
            return leaves
        return [jnp.broadcast_to(leaf, batch_shape + leaf.shape) for leaf in leaves]


def check_single(fit: Any, argument: str = "fit") -> None:
    """Require one fit, not a batch."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{argument} must be a result of il.fit, got {type(fit).__name__}")
    if fit.status.ndim:
        raise ValueError(
            f"{argument} must be one fit, got a batch of shape {fit.status.shape}. "
            "Index it, or use jax.vmap"
        )


def position_log_prob(
    mixture: GaussianMixture, space: Space, leaves: list[Array], df: float | None = None
) -> Array:
    """The log density of one position under one mixture, with t tails if `df` is given."""
    point = space.unconstrain(leaves)
    value = log_density(mixture, point[None], df)[0] - space.constrain(point)[1]
    has_nan = jnp.stack([jnp.isnan(leaf).any() for leaf in leaves]).any()
    return jnp.where(jnp.isfinite(point).all() | has_nan, value, -jnp.inf)


@jax.jit
def _log_prob(mixture: GaussianMixture, space: Space, leaves: list[Array]) -> Array:
    return over_batch(position_log_prob, mixture.weights.ndim - 1)(mixture, space, leaves)


@functools.partial(jax.jit, static_argnums=3)
def _sample(mixture: GaussianMixture, space: Space, key: Array, size: int) -> Any:
    def of_member(mixture: GaussianMixture, space: Space, key: Array) -> Any:
        return jax.vmap(space.present)(draw_points(mixture, key, size))

    batch_shape = mixture.weights.shape[:-1]
    return over_batch(of_member, len(batch_shape))(mixture, space, keys_for(key, batch_shape))


@functools.partial(jax.jit, static_argnums=2)
def _constrain(space: Space, points: Array, num_batch_axes: int) -> Any:
    def of_member(space: Space, points: Array) -> Any:
        return over_batch(space.present, points.ndim - 1)(points)

    return over_batch(of_member, num_batch_axes)(space, points)
