"""Learn from a density's values how its latent parameters are linked, and if they are Gaussian."""

from typing import Any, NamedTuple

import numpy as np

from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.plan import Kind
from iterlap_jax._fitting.nested.rays import MAX_BLOCK_SIZE
from iterlap_jax._fitting.nested.split import Split, split_for
from iterlap_jax._model.evaluator import Evaluator
from iterlap_jax._numerics.sparsity import MAX_BLOCK, dense_arrangement, find_arrangement
from iterlap_jax._numerics.structured import factorise

_BLOCKS_PER_BORDER = 20
_FEW_OUTER = 16
_FAR = 10_000


class Structure(NamedTuple):
    """What probing has found. A fit verifies it again near the mass."""

    split: Split
    kind: Kind
    is_concave: bool = True  # Not where latent parameters multiply each other.

    @property
    def is_quick(self) -> bool:
        """Whether a fit is exact given the outer parameters, and they are few."""
        return self.kind is Kind.GAUSSIAN and self.split.num_outer <= _FEW_OUTER


def probe(evaluator: Evaluator, starts: Any, is_latent: np.ndarray) -> Structure | None:
    """The structure near the starts, or None if the latent Hessian is too dense to hold."""
    random = np.random.default_rng(0)
    point = _generic_point(evaluator, starts, random)

    def multiply(vectors: np.ndarray) -> np.ndarray:
        directions: Any = np.zeros((len(vectors), 1, len(point)), point.dtype)
        directions[:, 0, is_latent] = vectors
        points: Any = np.broadcast_to(point, (len(vectors), len(point)))
        # A start that is not finite is reported later, and must not look dense here.
        return np.nan_to_num(evaluator.products(points, directions)[:, 0, is_latent])

    size = int(is_latent.sum())
    arrangement = find_arrangement(multiply, size)
    if arrangement is None:
        return None
    split, steps = split_for(is_latent, arrangement), 2 * random.normal(size=(2, size))
    if MAX_BLOCK_SIZE < size <= MAX_BLOCK and split.is_dense:
        # The few zeros save little, and may be terms that underflow only here.
        split = split_for(is_latent, dense_arrangement(size))
    points: Any = np.tile(point, (3, 1))
    points[1:, is_latent] += steps
    gradients = evaluator.gradients(points)[1][:, is_latent]
    changes = multiply((points[1:] - point)[:, is_latent])
    sizes: Any = abs(gradients).max(axis=0) + abs(changes).max(axis=0)
    rounding = 1000 * np.finfo(point.dtype).eps * (sizes + np.median(sizes))
    if (abs(gradients[1:] - gradients[0] - changes) <= rounding).all() and np.isfinite(sizes).all():
        return Structure(split, Kind.GAUSSIAN)
    # A border is taken to be Gaussian, which it is only if many blocks inform each entry.
    is_separable = not split.is_chain and split.block_size <= MAX_BLOCK_SIZE
    is_separable = is_separable and len(split.colours) >= _BLOCKS_PER_BORDER * split.num_border
    if is_separable:
        return Structure(split, Kind.QUADRATURE)
    joint = Joint(evaluator, split)

    def is_concave_at(points: Any) -> bool:
        factor = factorise(joint.precision(*joint.from_points(points)))
        return bool(np.isfinite(np.asarray(factor.log_determinant)).all())

    # Noise with heavy tails bends the wrong way only near the data. A product does so everywhere.
    is_concave = is_concave_at(points) or is_concave_at(point + _FAR * (points[1:] - point))
    return Structure(split, Kind.ANNEALING, is_concave)


def _generic_point(evaluator: Evaluator, starts: Any, random: np.random.Generator) -> Any:
    """A point near a start, where no link vanishes by chance."""
    offsets = random.uniform(0.2, 0.7, starts.shape[1]).astype(starts.dtype)
    for length in (1, 1e-2, 0):
        values, gradients = map(np.asarray, evaluator.gradients(starts + length * offsets))
        is_finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        if is_finite.any():
            return starts[is_finite.argmax()] + length * offsets
    return starts[0]
