"""What chains can use of an approximation, whether or not it passed its checks."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._diagnosis.verdict import USABLE_ERROR
from iterlap_jax._fitting.chains.runner import NUM_CHAINS
from iterlap_jax._fitting.chains.starts import Guide
from iterlap_jax._fitting.modes.records import MAJOR_SHARE, influences
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import largest, namespace
from iterlap_jax._numerics.components import Gaussians, heaviest, join, log_normalise, place
from iterlap_jax._numerics.loops import select
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import GaussianMixture, to_rows

_LEAST_DRAWS, _MOST_DRAWS, _MOST_ENTRIES = 32, 256, 2**21
_MAX_JUMPING_DIM = 200
_LEAST_SPACINGS = 16  # Of floats, in the sd of an entry given all others.
_MODES_SHARE = 0.2  # Of the jumps. A mixture may have left some modes out.


class Approximation(NamedTuple):
    """The findings of one attempt, and what else it saw."""

    findings: Findings
    modes: Gaussians | None = None  # Over all parameters, with Laplace's log masses.
    rivals: Array | None = None  # A point of a nested fit, and one in another latent mode or NaN.


def guide_from(approximation: Approximation | None, dim: int, seed: Array) -> Guide:
    """In a trace, what is of no use is NaN. On NumPy it is left out."""
    if approximation is None:
        return Guide()
    findings, modes, rivals = approximation
    xp, figures = namespace(seed), findings.diagnostics
    is_usable = ~is_failure(findings.status) & (figures.l1_error < USABLE_ERROR)
    size = max(_LEAST_DRAWS, min(4 * dim + _LEAST_DRAWS, _MOST_DRAWS, _MOST_ENTRIES // dim))
    draws = xp.where(is_usable, findings._source.points_for(findings.mixture, seed, size), np.nan)
    starts, has_several = draws[:NUM_CHAINS], xp.bool_(False)
    if rivals is not None:
        starts = select(xp.isfinite(rivals).all(), rivals[np.arange(NUM_CHAINS) % 2], starts)
    if modes is not None:
        # Where the density rises without end, what was taken for modes are stations on the way.
        are_modes = ~is_failure(findings.status) | (findings.status == int(Status.TOO_COSTLY))
        are_modes = are_modes & _is_resolved(modes)
        modes = modes._replace(log_weight=xp.where(are_modes, modes.log_weight, -np.inf))
        has_several, apart = _one_in_each(modes, sobol.derive(seed, 2))
        starts = select(has_several, apart, starts)

    mixture = _jumps(findings, modes) if dim <= _MAX_JUMPING_DIM else None
    if xp is not np:
        return Guide(draws, starts, mixture, modes)
    # Without jumps, chains that mix show that they cross by themselves, to unknown modes too.
    jumps = (
        (is_usable or has_several) and figures.modes_exhausted and not is_failure(findings.status)
    )
    return Guide(
        draws if is_usable else None,
        starts,
        _trimmed(mixture) if jumps else None,
        _trimmed(modes),
    )


def _is_resolved(modes: Gaussians) -> Array:
    """False where a search has run down a funnel until rounding stopped it."""
    xp, spacings = namespace(modes), np.finfo(modes.mean.dtype).eps * abs(modes.mean)
    in_sds = spacings * xp.sqrt((modes.whitener**2).sum(axis=-2))
    return in_sds.max(axis=-1) < 1 / _LEAST_SPACINGS


def _one_in_each(modes: Gaussians, seed: Array) -> tuple[Array, Array]:
    """Whether several modes matter, and starts in those that matter most."""
    xp, shares = namespace(seed), influences(modes)
    num_major = (shares > MAJOR_SHARE).sum(dtype=np.int32)
    turns = xp.arange(NUM_CHAINS, dtype=np.int32) % xp.maximum(num_major, 1)
    offsets = noise.normals(noise.spawn(seed, NUM_CHAINS), modes.mean.shape[1], modes.mean.dtype)
    return num_major > 1, place(
        modes.mean, modes.scale, largest(shares, len(shares))[turns], offsets
    )


def _jumps(findings: Findings, modes: Gaussians | None) -> Gaussians | None:
    if not isinstance(findings.mixture, GaussianMixture):
        return None
    rows = to_rows(findings.mixture)
    if modes is not None:
        shares = log_normalise(modes.log_weight) + float(np.log(_MODES_SHARE))
        rows = join(rows, modes._replace(log_weight=shares))
    return rows._replace(log_weight=log_normalise(rows.log_weight))


def _trimmed(rows: Gaussians | None) -> Gaussians | None:
    """The rows in use, padded to a power of four, so that few programs serve all."""
    if rows is None or not (rows.log_weight > -np.inf).any():
        return None
    size = 4 ** int(np.ceil(np.log2((rows.log_weight > -np.inf).sum()) / 2))
    return jax.tree.map(lambda leaf: leaf[:size], heaviest(rows, size, size).rows)
