"""Multi-start mode search: first from the user's starts, then in waves around the modes found."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import rounding_in_sds
from iterlap_jax._diagnosis.status import Status, first_that_holds
from iterlap_jax._fitting.modes import schedule
from iterlap_jax._fitting.modes.lanes import Lanes, Summit, climb, survey
from iterlap_jax._fitting.modes.records import (
    SAME_MODE_RADIUS,
    Records,
    admit,
    distances_to_modes,
    influences,
    no_records,
)
from iterlap_jax._fitting.modes.waves import Terrain, effort_for, launch
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, count_true, namespace
from iterlap_jax._numerics.components import Gaussians, log_sum, spare_rows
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

# A search that ends on a steeper slope, for each sd, has only got stuck.
LEVEL_SLOPE = 0.05
_SWEEP_PART = 8  # Under a limit on evaluations, no sweep takes more than one such part.
_PATIENCE = 2  # Waves.
_MIN_CAPACITY, _MAX_CAPACITY = 8, 256
# Beyond the first few, modes with less influence than this get no component.
_FEW_MODES, _LEAST_INFLUENCE = 8, 2e-4


class SearchOptions(NamedTuple):
    """What a method asks of the search."""

    max_components: int
    optimizer: str
    num_scouts: int
    max_drop: float  # A Hessian is distrusted if the log density falls by more at one of its sds.
    num_candidates: int = 64  # For each pair of scouts.
    max_evaluations: Array | None = None  # Of the whole fit.


class Modes(NamedTuple):
    """Laplace approximations at the distinct modes. Log masses are relative to `peak`."""

    rows: Gaussians
    from_start: Array  # Whether a start led to the mode, rather than a wave.
    num_seen: Array
    log_unheld_mass: Array  # Of modes that found no room, and by estimate of those not yet found.
    exhausted: Array
    peak: Array
    stray: Summit  # The highest place that a search left without finding a mode.
    status: Array
    num_bad_starts: Array
    num_evaluations: Array

    @property
    def reached_from_starts(self) -> Gaussians:
        """The rows, without weight for the modes that only waves found."""
        log_masses = namespace(self.peak).where(self.from_start, self.rows.log_weight, -np.inf)
        return self.rows._replace(log_weight=log_masses)


class _Search(NamedTuple):
    lanes: Lanes
    records: Records
    log_dropped_mass: Array
    peak: Array
    stray: Summit
    progress: schedule.Progress
    start_values: Array
    num_evaluations: Array
    is_cut_short: Array


def negligible_drop(dim: int) -> float:
    """How far under the peak a point must lie for a mode there to hold no mass."""
    return 15.0 + 3.0 * dim


def _is_improper(search: _Search) -> Array:
    return search.stray.value > search.peak - negligible_drop(0)


def _is_hopeless(search: _Search) -> Array:
    """Whether the fit will fail whatever else is found. Its false modes would have no end."""
    rows = search.records.rows
    return (
        _is_improper(search) | (rounding_in_sds(take_row(rows, argmax(rows.log_weight))) > 1).any()
    )


def find_modes(
    target: Target,
    terrain: Terrain,
    starts: Array,
    seed: Array,
    options: SearchOptions,
    interrupted: Callable[[Array], Array],
    frames: Array | None = None,
) -> Modes:
    """Search from `starts`, then in waves for as long as they find modes that matter.

    `frames` are guesses of the covariance's root at each start.
    """
    xp, (num_starts, dim) = namespace(starts), starts.shape
    effort = effort_for(target.cost, dim, options.num_scouts, options.num_candidates)
    if options.max_evaluations is not None:
        effort = effort._replace(max_blocks=options.max_evaluations // (_SWEEP_PART * effort.block))
    # A wave goes out once all lanes rest, so it can take those of the starts.
    width = min(target.num_searches, max(num_starts, effort.num_lanes))
    num_lanes = round_up(max(num_starts, effort.num_lanes), width)

    def one_pass(search: _Search) -> _Search:
        lanes, in_wave = search.lanes, search.progress.num_waves > 0
        is_first = lanes.pending & (lanes.num_passes == 0)
        ends = climb(target, lanes, is_first & in_wave, options.optimizer, width)
        is_stopped = xp.asarray(interrupted(search.num_evaluations), bool)
        alive = lanes.pending & xp.isfinite(ends.value) & ~is_stopped
        distances = distances_to_modes(search.records.rows, ends.position).min(axis=0)
        is_summit = alive & is_first & in_wave & ((ends.gradient**2).sum(axis=1) < LEVEL_SLOPE**2)
        is_rugged = schedule.shows_ruggedness(ends.value, is_summit & (distances > 1))
        from_start = is_first[:num_starts] & ~in_wave
        search = search._replace(
            lanes=lanes._replace(position=ends.position, pending=xp.zeros_like(alive)),
            progress=search.progress._replace(is_rugged=search.progress.is_rugged | is_rugged),
            start_values=xp.where(from_start, -ends.start_value[:num_starts], search.start_values),
            num_evaluations=search.num_evaluations + ends.num_evaluations.sum(dtype=np.int32),
            is_cut_short=is_stopped,
        )
        # A light mode still bears on a variance, by the square of its distance.
        drops = search.peak + ends.value - xp.log1p(distances)
        alive = alive & (~in_wave | (drops < negligible_drop(dim)))
        waiting = alive & (distances >= SAME_MODE_RADIUS**2)
        search = _survey_all(target, search, ends, waiting, options.max_drop)
        return send_wave(search, ~is_stopped) if options.num_scouts else search

    def send_wave(search: _Search, is_allowed: Array) -> _Search:
        is_wanted, slot, num_doublings = schedule.next_wave(
            search.records, search.log_dropped_mass, search.progress, effort.max_doublings
        )
        is_allowed = is_allowed & ~(_is_hopeless(search) & (search.progress.num_waves >= _PATIENCE))
        is_wanted = is_wanted & is_allowed & ~search.lanes.pending.any()

        def send(_: Array, search: _Search) -> _Search:
            # Work that did not follow from this argument would be hoisted, and done in any case.
            records, progress = search.records, search.progress
            target.expect_scouts()
            centre, own_seed = take_row(records.rows, slot), sobol.derive(seed, progress.num_waves)
            doublings = xp.where(is_wanted, num_doublings, 0)
            lanes, spent = launch(
                target, terrain, effort, records, centre, starts, doublings, own_seed
            )
            most = xp.maximum(progress.num_doublings, num_doublings)
            sent = search._replace(
                lanes=put_block(search.lanes, lanes, xp.int32(0)),
                records=records._replace(
                    was_centre=put_row(records.was_centre, xp.bool_(True), slot)
                ),
                progress=schedule.Progress(progress.num_waves + 1, most, xp.bool_(False)),
                num_evaluations=search.num_evaluations + spent,
            )
            return select(is_wanted, sent, search)

        # Unlike `lax.cond`, this skips the work under vmap too, if no member wants it.
        return fold_blocks(send, search, is_wanted.astype(np.int32), 1)

    initial = _before_any_pass(starts, frames, num_lanes, options)
    return _conclude(while_loop(lambda search: search.lanes.pending.any(), one_pass, initial))


def _before_any_pass(
    starts: Array, frames: Array | None, num_lanes: int, options: SearchOptions
) -> _Search:
    xp, dtype, num_starts = namespace(starts), starts.dtype, len(starts)
    index = xp.arange(num_lanes, dtype=np.int32)
    owners = xp.minimum(index, num_starts - 1)
    lanes = Lanes(
        starts[owners],
        spare_rows(num_lanes, starts).scale if frames is None else frames[owners],
        xp.ones(num_lanes, dtype),
        xp.zeros(num_lanes, np.int32),
        index < num_starts,
    )
    room = num_starts + (_MAX_CAPACITY if options.num_scouts else 0)
    records = no_records(min(max(options.max_components, _MIN_CAPACITY), room), starts)
    lowest, none = xp.asarray(-np.inf, dtype), xp.int32(0)
    stray = Summit(lowest, starts[0], xp.zeros_like(starts[0]))
    progress = schedule.Progress(none, none, xp.bool_(False))
    return _Search(
        lanes,
        records,
        lowest,
        lowest,
        stray,
        progress,
        xp.full(num_starts, lowest),
        none,
        xp.bool_(False),
    )


def _survey_all(
    target: Target, search: _Search, ends: Minimum, waiting: Array, max_drop: float
) -> _Search:
    """Survey the lanes that are `waiting`, highest first, skipping repeats."""
    xp = namespace(waiting)

    def survey_highest(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, waiting = state
        index = argmax(xp.where(waiting, -ends.value, -np.inf))
        end = take_row(ends, index)
        found = survey(target, take_row(search.lanes, index), end, max_drop)
        records, dropped, spent = admit(
            target, search.records, found.mode, search.progress.num_waves
        )
        is_mode = found.mode.log_weight > -np.inf
        search = search._replace(
            lanes=put_row(search.lanes, found.lane, index),
            records=records,
            log_dropped_mass=xp.logaddexp(search.log_dropped_mass, dropped),
            peak=xp.maximum(search.peak, xp.where(is_mode, -end.value, -np.inf)),
            stray=select(found.stray.value > search.stray.value, found.stray, search.stray),
            num_evaluations=search.num_evaluations + found.num_evaluations + spent,
        )
        is_apart = distances_to_modes(found.mode, ends.position) >= SAME_MODE_RADIUS**2
        return search, waiting & is_apart & (xp.arange(len(waiting)) != index)

    return while_loop(lambda state: state[1].any(), survey_highest, (search, waiting))[0]


def _conclude(search: _Search) -> Modes:
    xp, records = namespace(search.peak), search.records
    bad, any_mode = ~xp.isfinite(search.start_values), xp.isfinite(search.peak)
    status = first_that_holds(
        (bad.all() & xp.isnan(search.start_values).any(), Status.NAN_DENSITY),
        (bad.all(), Status.NO_FINITE_START),
        (search.is_cut_short & ~_is_improper(search), Status.TOO_COSTLY),
        (~any_mode | _is_improper(search), Status.NO_MODE),
    )
    peak, from_start = xp.where(any_mode, search.peak, 0), records.found_after == 0
    # Laplace's mass can be far too low, so a few light modes get the chance to grow.
    shares = influences(records.rows)
    ranks = count_true(shares[None] > shares[:, None])
    is_kept = from_start | (shares > _LEAST_INFLUENCE) | (ranks < _FEW_MODES)
    exhausted = schedule.is_exhausted(records, search.log_dropped_mass, search.progress)
    is_late = schedule.found_late(records, search.progress.num_waves) & ~exhausted
    unheld = xp.append(xp.where(is_late, records.rows.log_weight, -np.inf), search.log_dropped_mass)
    return Modes(
        records.rows._replace(
            log_weight=xp.where(is_kept, records.rows.log_weight - peak, -np.inf)
        ),
        from_start,
        count_true(records.is_used),
        log_sum(unheld) - peak,
        exhausted,
        peak,
        search.stray,
        status,
        count_true(bad),
        search.num_evaluations,
    )
