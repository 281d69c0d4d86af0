"""Multi-start mode search: first from the user's starts, then by scouts around each mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.status import Status, first_that_holds
from iterlap_jax._fitting.modes.lanes import Lanes, Survey, climb, survey
from iterlap_jax._fitting.modes.scouts import place_scouts
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import (
    argmax,
    count_true,
    namespace,
)
from iterlap_jax._numerics.components import Gaussians, spare_rows
from iterlap_jax._numerics.loops import (
    fold_blocks,
    put_block,
    put_row,
    round_up,
    select,
    take_row,
    while_loop,
)
from iterlap_jax._numerics.solvers.bfgs import Minimum

_MAX_DISPERSALS = 8
_SAME_MODE_RADIUS = 0.2
# A mode whose log mass is this far under the heaviest is not worth scouting around.
_MINOR_LOG_MASS = 6.0
_MIN_CAPACITY = 8


class SearchOptions(NamedTuple):
    """What a method asks of the search."""

    max_components: int
    optimizer: str
    num_scouts: int
    max_drop: float  # A Hessian is distrusted if the log density falls by more at one of its sds.
    num_candidates: int = 64  # For each pair of scouts.


class Modes(NamedTuple):
    """Laplace approximations at the distinct modes. Log masses are relative to `peak`."""

    rows: Gaussians
    from_start: Array  # Whether a start led to the mode, rather than a scout.
    log_dropped_mass: Array  # Of modes for which there was no room.
    exhausted: Array
    peak: Array
    status: Array
    num_bad_starts: Array
    num_evaluations: Array

    @property
    def reached_from_starts(self) -> Gaussians:
        """The rows, without weight for the modes that only scouts found."""
        log_masses = namespace(self.peak).where(self.from_start, self.rows.log_weight, -np.inf)
        return self.rows._replace(log_weight=log_masses)


class _Record(NamedTuple):
    gaussian: Gaussians
    found_after: Array  # How many dispersals.
    was_centre: Array


class _Search(NamedTuple):
    lanes: Lanes
    records: _Record
    log_dropped_mass: Array
    peak: Array
    unbounded_peak: Array  # The highest value from which the density never fell.
    num_dispersals: Array
    start_values: Array
    num_evaluations: Array


def _negligible_drop(dim: int) -> float:
    """How far under the peak a point must lie for a mode there to hold no mass."""
    return 15.0 + 3.0 * dim


def find_modes(
    target: Target,
    starts: Array,
    seed: Array,
    options: SearchOptions,
    interrupted: Callable[[Array], Array],
    frames: Array | None = None,
) -> Modes:
    """Search from `starts`, then from points spread around the modes found.

    `frames` are guesses of the covariance's root at each start.
    """
    xp = namespace(starts)
    num_starts, dim = starts.shape
    dtype, num_scouts = starts.dtype, options.num_scouts
    width = min(target.num_searches, num_starts + num_scouts)
    num_lanes = round_up(num_starts + num_scouts, width)
    capacity = min(max(options.max_components, _MIN_CAPACITY), num_starts + 2 * num_scouts)
    index = xp.arange(num_lanes, dtype=np.int32)
    is_scout = index >= num_lanes - num_scouts

    def one_pass(search: _Search) -> _Search:
        lanes = search.lanes
        ends = climb(target, lanes, is_scout & (lanes.num_passes == 0), options.optimizer, width)
        alive = (
            lanes.pending
            & xp.isfinite(ends.value)
            & xp.logical_not(interrupted(search.num_evaluations))
        )
        alive = alive & (~is_scout | (-ends.value > search.peak - _negligible_drop(dim)))
        from_start = (lanes.num_passes == 0)[:num_starts] & lanes.pending[:num_starts]
        search = search._replace(
            lanes=lanes._replace(position=ends.position, pending=xp.zeros_like(alive)),
            start_values=xp.where(from_start, -ends.start_value[:num_starts], search.start_values),
            num_evaluations=search.num_evaluations + ends.num_evaluations.sum(dtype=np.int32),
        )
        search = _survey_all(target, search, ends, alive, options.max_drop)
        return _disperse(target, search, options, seed) if num_scouts else search

    owners = xp.minimum(index, num_starts - 1)
    lanes = Lanes(
        starts[owners],
        spare_rows(num_lanes, starts).scale if frames is None else frames[owners],
        xp.ones(num_lanes, dtype),
        xp.zeros(num_lanes, np.int32),
        index < num_starts,
    )
    records = _Record(
        spare_rows(capacity, starts), xp.zeros(capacity, np.int32), xp.zeros(capacity, bool)
    )
    lowest, none = xp.asarray(-np.inf, dtype), xp.int32(0)
    initial = _Search(
        lanes, records, lowest, lowest, lowest, none, xp.full(num_starts, lowest), none
    )
    return _conclude(while_loop(lambda search: search.lanes.pending.any(), one_pass, initial))


def _survey_all(
    target: Target, search: _Search, ends: Minimum, alive: Array, max_drop: float
) -> _Search:
    """Survey the lanes that are `alive`, highest first, skipping repeats."""
    xp = namespace(alive)

    def is_new(modes: Gaussians) -> Array:
        near = modes.squared_distances(ends.position) < _SAME_MODE_RADIUS**2
        return ~(near & xp.isfinite(modes.log_weight)[..., None])

    def survey_highest(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, waiting = state
        index = argmax(xp.where(waiting, -ends.value, -np.inf))
        end = take_row(ends, index)
        found = survey(target, take_row(search.lanes, index), end, max_drop)
        search = _admit(search, found)._replace(
            lanes=put_row(search.lanes, found.lane, index),
            peak=xp.maximum(search.peak, xp.where(found.is_mode, -end.value, -np.inf)),
            unbounded_peak=xp.maximum(
                search.unbounded_peak, xp.where(found.is_unbounded, -end.value, -np.inf)
            ),
            num_evaluations=search.num_evaluations + found.num_evaluations,
        )
        # Only a confirmed mode has a width that can say which other lanes repeat it.
        others = (xp.arange(len(waiting)) != index) & (is_new(found.gaussian) | ~found.is_mode)
        return search, waiting & others

    waiting = alive & is_new(search.records.gaussian).all(axis=0)
    return while_loop(lambda state: state[1].any(), survey_highest, (search, waiting))[0]


def _admit(search: _Search, found: Survey) -> _Search:
    """Record a mode. In a full buffer it replaces the lightest, if it is heavier."""
    xp = namespace(search.peak)
    slot = argmax(-search.records.gaussian.log_weight)
    lightest = take_row(search.records, slot)
    log_mass = xp.where(found.is_mode, found.gaussian.log_weight, -np.inf)
    record = _Record(found.gaussian, search.num_dispersals, xp.bool_(False))
    kept = select(log_mass > lightest.gaussian.log_weight, record, lightest)
    dropped = xp.minimum(log_mass, lightest.gaussian.log_weight)
    return search._replace(
        records=put_row(search.records, kept, slot),
        log_dropped_mass=xp.logaddexp(search.log_dropped_mass, dropped),
    )


def _is_major(log_masses: Array) -> Array:
    return log_masses > log_masses.max() - _MINOR_LOG_MASS


def _disperse(target: Target, search: _Search, options: SearchOptions, seed: Array) -> _Search:
    """Once all lanes rest, send scouts out from a major mode that has not had any."""
    xp = namespace(seed)
    lanes, records, num_scouts = search.lanes, search.records, options.num_scouts
    is_open = _is_major(records.gaussian.log_weight) & ~records.was_centre
    launch = ~lanes.pending.any() & is_open.any() & (search.num_dispersals < _MAX_DISPERSALS)

    def send_out(_: Array, search: _Search) -> _Search:
        slot = argmax(xp.where(is_open, records.gaussian.log_weight, -np.inf))
        centre = take_row(records.gaussian, slot)
        own_seed = sobol.derive(seed, search.num_dispersals)
        target.expect_scouts()
        starts, distances, spent = place_scouts(
            target, centre, num_scouts, options.num_candidates, own_seed
        )
        frames = xp.broadcast_to(centre.scale, (num_scouts, *centre.scale.shape))
        fresh = xp.zeros(num_scouts, np.int32)
        scouts = Lanes(starts, frames, 0.25 * distances, fresh, fresh == 0)
        sent = search._replace(
            lanes=put_block(lanes, scouts, xp.int32(len(lanes.pending) - num_scouts)),
            records=records._replace(was_centre=put_row(records.was_centre, xp.bool_(True), slot)),
            num_dispersals=search.num_dispersals + 1,
            num_evaluations=search.num_evaluations + spent,
        )
        return select(launch, sent, search)

    # Unlike `lax.cond`, this skips the work under vmap too, if no member wants it.
    return fold_blocks(send_out, search, launch.astype(np.int32), 1)


def _conclude(search: _Search) -> Modes:
    xp = namespace(search.peak)
    rows, found_after, _ = search.records
    bad, any_mode = ~xp.isfinite(search.start_values), xp.isfinite(search.peak)
    improper = search.unbounded_peak > search.peak - _negligible_drop(0)
    status = first_that_holds(
        (bad.all() & xp.isnan(search.start_values).any(), Status.NAN_DENSITY),
        (bad.all(), Status.NO_FINITE_START),
        (~any_mode | improper, Status.NO_MODE),
    )
    peak = xp.where(any_mode, search.peak, 0)
    found_late = _is_major(rows.log_weight) & (found_after > _MAX_DISPERSALS // 2)
    return Modes(
        rows._replace(log_weight=rows.log_weight - peak),
        found_after == 0,
        search.log_dropped_mass - peak,
        ~(found_late.any() & (search.num_dispersals == _MAX_DISPERSALS)),
        peak,
        status,
        count_true(bad),
        search.num_evaluations,
    )
