"""How the modes that were found are related, to say what would leave only one."""

import math

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.clues import Clue, Scores, leading
from iterlap_jax._fitting.modes.records import TWIN_GAP, log_heights, sds_of
from iterlap_jax._numerics.arrays import argmax, finite_or, largest, namespace
from iterlap_jax._numerics.components import Gaussians

_MAX_TWINS = 8
_APART, _ALIKE = 2.0, 0.5  # In sds.


def kinship(rows: Gaussians) -> Scores:
    """The entries in which modes differ, and those that swap, flip or repeat between twins."""
    xp, top = namespace(rows), argmax(rows.log_weight)
    first, sds, heights = rows.mean[top], sds_of(rows)[top], log_heights(rows)
    distances = finite_or(abs(rows.mean - first[None]) / sds[None], 0.0)
    differs = (distances > _APART) & (rows.log_weight > -np.inf)[:, None]
    gap = TWIN_GAP + 8 * np.finfo(first.dtype).eps * abs(heights[top])
    in_twins = differs & (abs(heights - heights[top]) < gap)[:, None]

    chosen = largest(
        xp.where(in_twins.any(axis=1), -distances.max(axis=1), -np.inf),
        min(_MAX_TWINS, len(heights)),
    )
    twins, moved = rows.mean[chosen], in_twins[chosen]
    # An entry has swapped if it took the value of another that has moved too.
    takes = abs(twins[:, :, None] - first[None, None]) < _ALIKE * sds[None, None]
    swapped = moved & (takes & moved[:, None]).any(axis=2)
    flipped = moved & (abs(twins + first[None]) < _ALIKE * sds[None])
    turns = (twins - first[None]) / (2 * math.pi)
    turned = moved & (2 * math.pi * abs(turns - xp.round(turns)) < _ALIKE * sds[None])

    # Modes can be alike by chance, so a few must not speak for many others.
    are_typical = 4 * in_twins.any(axis=1).sum() >= differs.any(axis=1).sum()

    def explained(flags: Array) -> Array:
        holds = flags.any(axis=1) & (2 * flags.sum(axis=1) >= moved.sum(axis=1))
        is_common = 3 * holds.sum() >= moved.any(axis=1).sum()
        return (flags & holds[:, None]).sum(axis=0) * (is_common & are_typical)

    return {
        Clue.SWAPS: explained(swapped),
        Clue.SIGNS: explained(flipped),
        Clue.PERIOD: explained(turned),
        Clue.TWINS: in_twins.sum(axis=0) * are_typical,
        Clue.SCATTER: leading(xp.where(differs, distances, 0).max(axis=0), 0.25),
    }
