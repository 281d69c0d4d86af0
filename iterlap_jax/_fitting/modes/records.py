"""The modes found so far, and how much each one matters."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._model.target import Target
from iterlap_jax._numerics.arrays import argmax, count_true, finite_or, namespace, rsqrt
from iterlap_jax._numerics.components import (
    Components,
    Gaussians,
    log_normalise,
    log_sum,
    spare_rows,
    with_capacity,
)
from iterlap_jax._numerics.linalg import weighted_sum
from iterlap_jax._numerics.loops import put_row, select, take_row

SAME_MODE_RADIUS = 0.2
# A mode that bears on less than this share of the mass, or of a variance, is minor.
MAJOR_SHARE = 0.0025
# Modes whose log densities are this close are taken for images of each other.
TWIN_GAP = 0.02
_LEAST_VALLEY, LEAST_SEPARATION, _SHOULDER = 0.003, 1.5, 1.0
# So much may be left out for lack of room.
_MAX_OVERFLOW = 0.05


class Records(NamedTuple):
    """A buffer of Laplace approximations, filled from the front."""

    rows: Gaussians
    found_after: Array  # How many waves.
    is_twin: Array  # Of a mode that was found earlier.
    was_centre: Array  # Of a wave.

    @property
    def is_used(self) -> Array:
        """For each row."""
        return self.rows.log_weight > -np.inf

    @property
    def components(self) -> Components:
        """The rows in use, as an unnormalised mixture."""
        return Components(with_capacity(self.rows, 0), count_true(self.is_used))


def no_records(capacity: int, like: Array) -> Records:
    """An empty buffer, for points `like[..., d]`."""
    xp = namespace(like)
    flags = xp.zeros(capacity, bool)
    return Records(spare_rows(capacity, like), xp.zeros(capacity, np.int32), flags, flags)


def log_heights(rows: Gaussians) -> Array:
    """The log density at each mode."""
    return rows.log_weight - rows.log_volume


def sds_of(rows: Gaussians) -> Array:
    """The sd of each entry."""
    return namespace(rows).sqrt((rows.scale**2).sum(axis=-1))


def _leverages(rows: Gaussians) -> tuple[Array, Array]:
    """Each mode's share of the mass, and one more than its worst squared offset in overall sds."""
    xp = namespace(rows)
    shares = xp.exp(log_normalise(rows.log_weight))
    squares = (rows.mean - weighted_sum(shares, rows.mean)[..., None, :]) ** 2
    variances = weighted_sum(shares, squares + sds_of(rows) ** 2)
    ratios = finite_or(squares / variances[..., None, :], 0.0).max(axis=-1)
    return shares, xp.where(rows.log_weight > -np.inf, 1 + ratios, 0)


def influences(rows: Gaussians) -> Array:
    """Roughly each mode's share of the mass or of a variance. A light one counts if it is far."""
    shares, leverages = _leverages(rows)
    return shares * leverages


def has_overflowed(rows: Gaussians, log_dropped_mass: Array) -> Array:
    """Whether the modes that found no room matter, if they lie as far out as the others."""
    xp, leverages = namespace(rows), _leverages(rows)[1]
    typical = leverages.sum() / xp.maximum(count_true(leverages > 0), 1).astype(leverages.dtype)
    return xp.exp(log_dropped_mass - log_sum(rows.log_weight)) * typical > _MAX_OVERFLOW


def distances_to_modes(rows: Gaussians, points: Array) -> Array:
    """Squared distances `[mode, point]` in each mode's sds; infinite for a spare row."""
    distances = finite_or(rows.squared_distances(points), np.inf)
    return namespace(points).where((rows.log_weight > -np.inf)[..., None], distances, np.inf)


def admit(
    target: Target, records: Records, mode: Gaussians, num_waves: Array
) -> tuple[Records, Array, int]:
    """Record a mode, unless its weight is zero. Also gives the log mass dropped, and the cost.

    Of two modes on one hill the higher stays. In a full buffer the lightest makes room.
    """
    xp, rows = namespace(mode), records.rows
    nearest = argmax(-distances_to_modes(rows, mode.mean[None])[:, 0])
    other, height = take_row(records, nearest), log_heights(mode)
    has_valley, spent = _has_valley(target, mode, other.rows)
    # A shoulder or a plateau that is lower but heavier needs a component too.
    is_lower, excess = height < log_heights(other.rows), mode.log_weight - other.rows.log_weight
    is_shoulder = xp.where(is_lower, excess, -excess) > _SHOULDER
    is_same = ~has_valley & ~is_shoulder & other.is_used & (mode.log_weight > -np.inf)

    slot = xp.where(is_same, nearest, argmax(-rows.log_weight))
    old = take_row(records, slot)
    is_twin = (abs(log_heights(rows) - height) < TWIN_GAP).any()
    new = Records(mode, num_waves, is_twin, xp.bool_(False))
    is_better = xp.where(
        is_same, height > log_heights(old.rows), mode.log_weight > old.rows.log_weight
    )
    kept = select(is_better, select(is_same, old._replace(rows=mode), new), old)
    dropped = xp.where(is_same, -np.inf, xp.minimum(mode.log_weight, old.rows.log_weight))
    return put_row(records, kept, slot), dropped, spent


def _has_valley(target: Target, one: Gaussians, other: Gaussians) -> tuple[Array, int]:
    """Whether the density dips between two modes. Searches that a wall has stopped have no dip."""
    xp, dtype = namespace(one), one.mean.dtype
    lower = xp.minimum(log_heights(one), log_heights(other))
    # The dip beside a narrow mode lies within a few of its sds.
    sds = [rsqrt(a.squared_distances(b.mean[None])) for a, b in ((one, other), (other, one))]
    near, far = (xp.minimum(xp.asarray([1.5, 4], dtype) * sd, 0.4) for sd in sds)
    places = xp.concatenate([near, xp.full(1, 0.5, dtype), 1 - far])
    if xp is np and lower == -np.inf:
        return xp.bool_(True), 0
    values = target.values(one.mean[None] + places[:, None] * (other.mean - one.mean)[None])
    depth = _LEAST_VALLEY + 8 * np.finfo(dtype).eps * abs(lower)
    # Noise makes dips of its own, between modes closer than a real pair can be.
    is_apart = xp.minimum(*sds)[0] < 1 / LEAST_SEPARATION
    return (values.min() < lower - depth) & is_apart, len(places)
