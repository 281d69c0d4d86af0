"""The public Gaussian mixture. It knows nothing of fitting."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from iterlap_jax._checks import is_traced
from iterlap_jax._model.layout import float_type
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.compiling import bounded_jit
from iterlap_jax._numerics.components import (
    LOG_ZERO,
    Gaussians,
    log_normalise,
    student_log_kernel,
    with_capacity,
)
from iterlap_jax._numerics.hardware import widths_for
from iterlap_jax._numerics.linalg import invert_lower, precise
from iterlap_jax._numerics.loops import over_batch
from iterlap_jax._results.draws import sample
from iterlap_jax._results.precision import in_own_precision

_FIELDS = ("weights", "means", "scale_tril", "_whiteners")


@jax.tree_util.register_pytree_with_keys_class
class GaussianMixture:
    """A mixture of Gaussians over vectors of length d. It is a pytree.

    The mixture of a batch of fits has leading batch axes, and so have its methods' results.

    Args:
        weights: `[K]`, not negative. They are normalised. Zero weights pad to a fixed size.
        means: `[K, d]`.
        covariances: `[K, d, d]`, symmetric and positive definite where the weight is not zero.

    Attributes:
        weights: `[K]`, summing to one.
        means: `[K, d]`.
        scale_tril: `[K, d, d]`, the lower Cholesky factors of the covariances.
    """

    weights: Array
    means: Array
    scale_tril: Array
    _whiteners: Array

    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike) -> None:
        given = [jnp.asarray(part) for part in (weights, means, covariances)]
        weights, means, covariances = (part.astype(float_type(given)) for part in given)
        _check_parameters(weights, means, covariances)
        identities = jnp.broadcast_to(
            jnp.eye(means.shape[-1], dtype=means.dtype), covariances.shape
        )
        scale = jnp.linalg.cholesky(
            jnp.where(weights[..., None, None] > 0, covariances, identities)
        )
        if not is_traced(scale) and not np.isfinite(scale).all():
            raise ValueError("covariances must be positive definite wherever the weight is not 0")
        self.weights = weights / weights.sum(axis=-1, keepdims=True)
        self.means, self.scale_tril, self._whiteners = means, scale, invert_lower(scale)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        """Part of the pytree protocol."""
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Array]) -> "GaussianMixture":
        """Part of the pytree protocol."""
        mixture = object.__new__(cls)
        vars(mixture).update(zip(_FIELDS, leaves, strict=True))
        return mixture

    @property
    @in_own_precision
    @precise
    def covariances(self) -> Array:
        """`[K, d, d]`."""
        return self.scale_tril @ self.scale_tril.mT

    @property
    @in_own_precision
    def num_components(self) -> Array:
        """How many weights are not zero."""
        return jnp.sum(self.weights > 0, axis=-1)

    @in_own_precision
    def log_prob(self, x: ArrayLike) -> Array:
        """The log density at `x[..., d]`. A batch takes `[d]`, or its own axes first."""
        x = jnp.asarray(x)
        batch_shape, dim = self.weights.shape[:-1], self.means.shape[-1]
        if x.shape == (dim,):
            x = jnp.broadcast_to(x, (*batch_shape, dim))
        if x.shape[-1:] != (dim,) or x.shape[:-1][: len(batch_shape)] != batch_shape:
            expected = ", ".join(map(str, (*batch_shape, "...", dim)))
            raise ValueError(f"x must have shape ({expected}), got {x.shape}")
        return _log_prob(self, x)

    @in_own_precision
    def sample(self, key: Array, num_samples: int) -> Array:
        """Independent draws, `[num_samples, d]`."""
        return sample(self, None, key, num_samples)

    @in_own_precision
    def mean(self) -> Array:
        """The mixture's mean, `[d]`."""
        return jnp.sum(self.weights[..., None] * self.means, axis=-2)

    @in_own_precision
    @precise
    def covariance(self) -> Array:
        """The mixture's covariance, `[d, d]`."""
        offsets = self.means - self.mean()[..., None, :]
        spreads = self.covariances + offsets[..., :, None] * offsets[..., None, :]
        return jnp.sum(self.weights[..., None, None] * spreads, axis=-3)

    @in_own_precision
    def marginal(self, indices: int | Sequence[int]) -> "GaussianMixture":
        """The distribution of the coordinates `indices`, in that order."""
        return from_rows(self._reordered(self._coordinates(indices)))

    @in_own_precision
    @precise
    def condition(self, indices: int | Sequence[int], values: ArrayLike) -> "GaussianMixture":
        """The distribution of the other coordinates, given that `indices` take `values`."""
        given = self._coordinates(indices)
        size, rest = len(given), [i for i in range(self.means.shape[-1]) if i not in given]
        values = jnp.atleast_1d(jnp.asarray(values, self.means.dtype))
        if not rest:
            raise ValueError("indices must leave at least one coordinate free")
        if values.shape not in ((size,), (*self.weights.shape[:-1], size)):
            raise ValueError(f"values must have shape ({size},), one per index, got {values.shape}")
        log_weight, mean, scale, whitener = self._reordered(given + rest)
        seen = Gaussians(
            log_weight, mean[..., :size], scale[..., :size, :size], whitener[..., :size, :size]
        )
        offsets = jnp.broadcast_to(values[..., None, :], seen.mean.shape) - seen.mean
        surprise = seen.whitener @ offsets[..., None]
        log_weight += -0.5 * jnp.sum(surprise**2, axis=(-2, -1)) - seen.log_volume
        mean = mean[..., size:] + (scale[..., size:, :size] @ surprise)[..., 0]
        factors = scale[..., size:, size:], whitener[..., size:, size:]
        return from_rows(Gaussians(log_normalise(log_weight), mean, *factors))

    @in_own_precision
    def trim(self) -> "GaussianMixture":
        """The mixture without its padding. The shapes depend on values, so not under `jit`."""
        if is_traced(self.weights):
            raise TypeError("trim() changes shapes by value: call it outside jit and vmap")
        used = np.asarray(self.weights > 0)
        axis = used.ndim - 1
        kept = np.flatnonzero(used.any(axis=tuple(range(axis))))
        return jax.tree.map(lambda leaf: jnp.take(leaf, kept, axis=axis), self)

    def __repr__(self) -> str:
        are_arrays = all(isinstance(leaf, Array | np.ndarray) for leaf in vars(self).values())
        if not are_arrays or is_traced(self):
            return f"GaussianMixture(weights={self.weights!r}, ...)"
        return f"GaussianMixture(num_components={self.num_components}, dim={self.means.shape[-1]})"

    @property
    def _needs_x64(self) -> bool:
        return isinstance(self.weights, np.ndarray) and self.weights.dtype == np.float64

    def _coordinates(self, indices: int | Sequence[int]) -> list[int]:
        dim, chosen = self.means.shape[-1], np.atleast_1d(np.asarray(indices))
        valid = chosen.ndim == 1 and chosen.size > 0 and chosen.dtype.kind in "iu"
        if not valid or chosen.min() < -dim or chosen.max() >= dim:
            raise ValueError(f"indices must be integers from 0 to {dim - 1}, got {indices!r}")
        if len(set(chosen % dim)) < len(chosen):
            raise ValueError(f"indices must be distinct, got {indices!r}")
        return (chosen % dim).tolist()

    def _reordered(self, coordinates: list[int]) -> Gaussians:
        # QR of the factor's rows keeps the precision that forming covariances would lose.
        upper = jnp.linalg.qr(self.scale_tril[..., coordinates, :].mT, mode="r")
        scale = upper.mT * jnp.sign(jnp.diagonal(upper, axis1=-2, axis2=-1))[..., None, :]
        means = self.means[..., coordinates]
        return Gaussians(to_rows(self).log_weight, means, scale, invert_lower(scale))


def _check_parameters(weights: Array, means: Array, covariances: Array) -> None:
    shapes = weights.shape, means.shape, covariances.shape
    dim = means.shape[-1:]
    if not weights.ndim or not means.size or shapes[1:] != (shapes[0] + dim, shapes[0] + 2 * dim):
        raise ValueError(
            "weights, means and covariances must have shapes (K,), (K, d) and (K, d, d), "
            f"got {shapes[0]}, {shapes[1]} and {shapes[2]}"
        )
    if not is_traced(weights):
        values = np.asarray(weights)
        if not (np.isfinite(values).all() and (values >= 0).all() and values.any(axis=-1).all()):
            raise ValueError(f"weights must be finite, not negative and not all 0, got {weights}")
    if not is_traced(means) and not np.isfinite(np.asarray(means)).all():
        raise ValueError(f"means must be finite, got {means}")
    if not is_traced(covariances):
        matrices = np.asarray(covariances)
        sds = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
        asymmetry = np.abs(matrices - np.swapaxes(matrices, -1, -2))
        if (asymmetry > 1e-3 * sds[..., None] * sds[..., None, :]).any():
            raise ValueError("covariances must be symmetric; got Cholesky factors, perhaps")


def from_rows(rows: Gaussians) -> GaussianMixture:
    """The mixture of normalised rows."""
    return GaussianMixture.tree_unflatten(None, (namespace(rows).exp(rows.log_weight), *rows[1:]))


def to_rows(mixture: GaussianMixture) -> Gaussians:
    """The rows of a mixture."""
    weights, *rest = jax.tree.leaves(mixture)
    xp = namespace(mixture)
    # The inner `where` keeps the gradient of a zero weight finite.
    log_weights = xp.where(weights == 0, -np.inf, xp.log(xp.where(weights == 0, 1, weights)))
    return Gaussians(log_weights, *rest)


@precise
def log_density(mixture: GaussianMixture, points: Array, df: float | None = None) -> Array:
    """The log density of one mixture at `points[n, d]`, with t components if `df` is given."""
    dim = points.shape[-1]
    points = points.astype(mixture.means.dtype)

    def add_block(total: Array, block: Gaussians) -> Array:
        distances = block.squared_distances(points)
        kernel = -0.5 * distances if df is None else student_log_kernel(distances, dim, df)
        terms = jnp.maximum((block.log_weight - block.log_volume)[:, None] + kernel, LOG_ZERO)
        return jax.nn.logsumexp(jnp.concatenate([total[None], terms]), axis=0)

    def visit(total: Array, block: Gaussians) -> tuple[Array, None]:
        is_padding = (block.log_weight == -jnp.inf).all()
        return lax.cond(is_padding, lambda total, _: total, add_block, total, block), None

    # A scan, unlike the fit's own loops over active blocks, allows reverse-mode derivatives.
    blocks = jax.tree.map(
        lambda leaf: leaf.reshape(-1, widths_for(jnp).components, *leaf.shape[1:]),
        with_capacity(to_rows(mixture), 0),
    )
    total = lax.scan(visit, jnp.full(len(points), LOG_ZERO, points.dtype), blocks)[0]
    vanishes = (total <= LOG_ZERO) | jnp.isinf(points).any(axis=1)
    return jnp.where(vanishes, -jnp.inf, total)


@bounded_jit
def _log_prob(mixture: GaussianMixture, x: Array) -> Array:
    def of_member(member: GaussianMixture, points: Array) -> Array:
        return log_density(member, points.reshape(-1, x.shape[-1])).reshape(points.shape[:-1])

    return over_batch(of_member, mixture.weights.ndim - 1)(mixture, x)
