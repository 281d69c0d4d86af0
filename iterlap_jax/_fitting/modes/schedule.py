"""When to send another wave, how large, and whether the search has found all that matters."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.modes.records import MAJOR_SHARE, Records, has_overflowed, influences
from iterlap_jax._numerics.arrays import argmax, count_true, namespace

# A wave that ends on so many different new summits shows a rugged density.
_MANY_SUMMITS = 5
_SUMMIT_GAP = 0.05
# The search has settled once the later half of its waves has found less than this.
_MAX_LATE_SHARE = 0.02
LEAST_WAVES, _SPARE_WAVES = 4, 16


class Progress(NamedTuple):
    """What the waves have done so far."""

    num_waves: Array
    num_doublings: Array  # Of the sweep.
    is_rugged: Array  # By the last wave.


def shows_ruggedness(heights: Array, is_new_summit: Array) -> Array:
    """Whether the lanes of one wave have ended at many local maxima, however low."""
    xp = namespace(heights)
    is_close = abs(heights[..., None] - heights[..., None, :]) < _SUMMIT_GAP
    repeats = xp.tril(is_close & is_new_summit[..., None, :], -1).any(axis=-1)
    return count_true(is_new_summit & ~repeats) >= _MANY_SUMMITS


def found_late(records: Records, num_waves: Array) -> Array:
    """The modes of the later half of the waves: an estimate of what as many again would find.

    Twins do not count, since the images of every mode are tried.
    """
    return (2 * records.found_after > num_waves) & ~records.is_twin


def _is_settled(records: Records, num_waves: Array) -> Array:
    xp, shares = namespace(num_waves), influences(records.rows)
    late_share = xp.where(found_late(records, num_waves), shares, 0).sum()
    is_open = (shares > MAJOR_SHARE) & ~records.was_centre
    return (late_share < _MAX_LATE_SHARE) & ~is_open.any()


def is_exhausted(records: Records, log_dropped_mass: Array, progress: Progress) -> Array:
    """Whether the modes that matter have all been found and kept, as far as can be told."""
    is_settled = (progress.num_waves == 0) | _is_settled(records, progress.num_waves)
    return is_settled & ~has_overflowed(records.rows, log_dropped_mass)


def next_wave(
    records: Records, log_dropped_mass: Array, progress: Progress, max_doublings: int
) -> tuple[Array, Array, Array]:
    """Whether another wave is wanted, the slot of its centre, and its sweep's doublings."""
    xp, num_waves = namespace(log_dropped_mass), progress.num_waves
    shares = influences(records.rows)
    is_major = shares > MAJOR_SHARE
    num_major = count_true(is_major)
    is_young = num_waves < xp.where(num_major > 1, LEAST_WAVES, 1)
    goes_on = is_young | ~_is_settled(records, num_waves)
    # More modes are of no use once there is no room. A higher one may still make them all minor.
    goes_on = goes_on & ~has_overflowed(records.rows, log_dropped_mass)
    widens = progress.is_rugged & (progress.num_doublings < max_doublings)
    is_wanted = (goes_on | widens) & (num_major > 0) & (num_waves < len(shares) + _SPARE_WAVES)

    is_open = is_major & ~records.was_centre
    in_turn = is_major & (
        xp.cumsum(is_major, dtype=np.int32) - 1 == num_waves % xp.maximum(num_major, 1)
    )
    slot = argmax(xp.where(xp.where(is_open.any(), is_open, in_turn), shares, -1))
    return is_wanted, slot, xp.where(widens, progress.num_doublings + 1, 0).astype(np.int32)
