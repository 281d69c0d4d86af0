"""The modes of a chunk's members. The host keeps the records, and gathers who needs a stage."""

from typing import Any

import jax
import numpy as np

from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._fitting.lockstep.densities import Chunk, Densities
from iterlap_jax._fitting.lockstep.newton import Summit, climb
from iterlap_jax._fitting.lockstep.waves import send_wave
from iterlap_jax._fitting.modes.finite_start import NUM_TRIES, tried_points
from iterlap_jax._fitting.modes.records import (
    LEAST_SEPARATION,
    MAJOR_SHARE,
    influences,
    log_heights,
)
from iterlap_jax._fitting.modes.schedule import LEAST_WAVES
from iterlap_jax._fitting.modes.search import negligible_drop
from iterlap_jax._fitting.modes.waves import Effort
from iterlap_jax._model.region import Region
from iterlap_jax._model.stack import for_each
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, finite_or
from iterlap_jax._numerics.components import spare_rows
from iterlap_jax._numerics.linalg import times
from iterlap_jax._numerics.loops import take_each

MAX_MODES, _MAX_WAVES = 8, 12


class Modes:
    """NumPy arrays with a row for each member.

    Attributes:
        rows: The Gaussians of its modes, with Laplace's log masses, filled from the front.
        status: `RUNNING`, or why it cannot start.
        is_regular: Whether it has few modes, and nothing else of note was seen. The others need
            all the care of a single fit.
    """

    def __init__(self, chunk: Chunk, region: Region, starts: Any, seed: Any) -> None:
        self._chunk, self._region, self._starts, self._seed = chunk, region, starts, seed
        size, spare = chunk.size, spare_rows(MAX_MODES, starts)
        self.rows: Any = jax.tree.map(np.array, for_each(spare, size))
        self.status: Any = np.full(size, RUNNING, np.int32)
        self.num_bad_starts, self.num_evaluations = np.zeros((2, size), np.int32)
        self._is_crowded, self._stray = np.zeros(size, bool), np.full(size, -np.inf)
        self._found_after = np.zeros((size, MAX_MODES), int)  # How many waves.

    @property
    def peak(self) -> Any:
        """The log density at the highest mode."""
        return log_heights(self.rows).max(axis=1)

    @property
    def count(self) -> Any:
        """Of its modes."""
        return (self.rows.log_weight > -np.inf).sum(axis=1, dtype=np.int32)

    @property
    def is_regular(self) -> Any:
        return ~self._is_crowded & (self._stray < self.peak - negligible_drop(0))

    def climb_from_starts(self, seeks_start: bool) -> None:
        """If it `seeks_start`, points of the region stand in for starts that are all ruled out."""
        (count, dim), size = self._starts.shape, self._chunk.size
        frames = for_each(np.eye(dim, dtype=self._starts.dtype), size * count)
        owners = np.repeat(np.arange(size, dtype=np.int32), count)
        found = self._settle(owners, np.tile(self._starts, (size, 1)), frames, 0)
        values = found.start_value.reshape(size, count)
        self.num_bad_starts = (~np.isfinite(values)).sum(axis=1, dtype=np.int32)
        is_lost = self.num_bad_starts == count
        for index in range(NUM_TRIES * seeks_start):
            if not len(members := np.flatnonzero(is_lost).astype(np.int32)):
                break
            seed = sobol.derive(self._seed, -1)
            number: Any = np.int32(index)
            points: Any = tried_points(self._starts, self._region, seed, number)
            best = self._chunk.run(_highest, points.size, members, shared={"points": points})
            found = self._settle(members, best, frames[: len(members)], 0)
            is_lost[members] = ~np.isfinite(found.start_value)
        self.status = first_that_holds(
            (is_lost & np.isnan(values).any(axis=1), Status.NAN_DENSITY),
            (is_lost, Status.NO_FINITE_START),
        )

    def send_waves(self, effort: Effort) -> None:
        """Around every mode that matters, and on until the later half has found none."""
        was_centre, dim = np.zeros_like(self._found_after), self._starts.shape[1]
        for wave in range(_MAX_WAVES + 1):
            shares = influences(self.rows)
            is_major = shares > MAJOR_SHARE
            least = np.maximum(LEAST_WAVES, 2 * (self._found_after * is_major).max(axis=1))
            is_wanted = (is_major & (was_centre == 0)).any(axis=1)
            is_wanted |= (is_major.sum(axis=1) > 1) & (wave < least)
            members = np.flatnonzero(is_wanted & self.is_regular).astype(np.int32)
            if wave == _MAX_WAVES or not len(members):
                self._is_crowded[members] = True
                return
            slots = np.where(is_major, was_centre - shares / 1e9, np.inf).argmin(axis=1)
            was_centre[members, slots[members]] += 1
            centres = take_each(self.rows, slots)
            shared = {"region": self._region, "starts": self._starts}
            shared["seed"] = sobol.derive(self._seed, wave)
            is_alone = self.count[members] == 1
            for some, room in ((members[is_alone], 1), (members[~is_alone], MAX_MODES)):
                if not len(some):
                    continue
                known = jax.tree.map(lambda x, at=(some, slice(room)): x[at], self.rows)
                centre = jax.tree.map(lambda x, at=some: x[at], centres)
                entries = dim * max(effort.block * effort.first_blocks * room, 32 * dim)
                seen = self._chunk.run(
                    send_wave, entries, some, known, centre, shared=shared, effort=effort
                )
                self.num_evaluations[some] += seen.num_evaluations
                self._is_crowded[some] |= seen.is_rugged
                rows, lanes = np.nonzero(seen.is_new & ~seen.is_rugged[:, None])
                if len(rows):
                    self._settle(some[rows], seen.points[rows, lanes], centre.scale[rows], wave + 1)

    def _settle(self, owners: Any, points: Any, frames: Any, num_waves: int) -> Summit:
        """Climb from points, of which a member may own several, and record what is found."""
        found: Any = self._chunk.run(climb, 4 * frames[0].size, owners, points, frames)
        np.add.at(self.num_evaluations, owners, found.num_evaluations)
        is_mode = found.mode.log_weight > -np.inf
        np.fmax.at(self._stray, owners[~is_mode], found.height[~is_mode])
        # Each member's highest summit goes first.
        waiting = np.flatnonzero(is_mode)[np.argsort(-found.height[is_mode], stable=True)]
        while len(waiting):
            firsts = waiting[np.unique(owners[waiting], return_index=True)[1]]
            self._admit(
                owners[firsts], jax.tree.map(lambda x, at=firsts: x[at], found.mode), num_waves
            )
            waiting = waiting[~np.isin(waiting, firsts)]
        return found

    def _admit(self, members: Any, mode: Any, num_waves: int) -> None:
        known = jax.tree.map(lambda leaf: leaf[members], self.rows)
        gaps = mode.mean[:, None] - known.mean
        whiteners = known.whitener, mode.whitener[:, None]
        distances = np.max([(times(one, gaps) ** 2).sum(axis=2) for one in whiteners], axis=0)
        is_used = known.log_weight > -np.inf
        is_new, slots = ~(is_used & (distances < LEAST_SEPARATION**2)).any(axis=1), is_used.sum(1)
        self._is_crowded[members] |= is_new & (slots == MAX_MODES)
        is_kept = is_new & (slots < MAX_MODES)
        places = members[is_kept], slots[is_kept]
        self._found_after[places] = num_waves
        for held, new in zip(self.rows, mode, strict=True):
            held[places] = new[is_kept]


def _highest(densities: Densities, members: Any, *, points: Any) -> Any:
    """A stage: for each member, the best of some shared points."""
    values = densities.look(
        members, points + 0 * members[:, None, None].astype(points.dtype)
    ).values
    return points[argmax(finite_or(values, -np.inf))]
