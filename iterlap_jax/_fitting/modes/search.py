"""Multi-start mode search: first from the user's starts, then by scouts around each mode."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._diagnosis.status import Status, first_that_holds
from iterlap_jax._fitting.methods import Method
from iterlap_jax._fitting.modes.lanes import Lanes, Survey, climb, survey
from iterlap_jax._fitting.modes.scouts import place_scouts
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.components import Gaussians, spare_rows
from iterlap_jax._numerics.loops import (
    argmax,
    count_true,
    fold_blocks,
    on_cpu,
    put_block,
    put_row,
    round_up,
    select,
    take_row,
)
from iterlap_jax._numerics.solvers.bfgs import Minimum

_MAX_DISPERSALS = 8
_SAME_MODE_RADIUS = 0.2
# A mode whose log mass is this far under the heaviest is not worth scouting around.
_MINOR_LOG_MASS = 6.0
_MIN_CAPACITY = 8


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
    method: Method,
    max_drop: float,
    interrupted: Callable[[Array], Array],
) -> Modes:
    """Search from `starts`, then from points spread around the modes found.

    `max_drop` is the fall of the log density at one sd beyond which a Hessian is distrusted.
    """
    num_starts, dim = starts.shape
    dtype, num_scouts = starts.dtype, method.num_scouts
    width = min(target.width, num_starts + num_scouts, 4 if on_cpu() else 256)
    num_lanes = round_up(num_starts + num_scouts, width)
    capacity = min(max(method.max_components, _MIN_CAPACITY), num_starts + 2 * num_scouts)
    index = jnp.arange(num_lanes, dtype=jnp.int32)
    is_scout = index >= num_lanes - num_scouts

    def one_pass(search: _Search) -> _Search:
        lanes = search.lanes
        ends = climb(target, lanes, is_scout & (lanes.num_passes == 0), method.optimizer, width)
        alive = lanes.pending & jnp.isfinite(ends.value) & ~interrupted(search.num_evaluations)
        alive &= ~is_scout | (-ends.value > search.peak - _negligible_drop(dim))
        from_start = (lanes.num_passes == 0)[:num_starts] & lanes.pending[:num_starts]
        search = search._replace(
            lanes=lanes._replace(position=ends.position, pending=jnp.zeros_like(alive)),
            start_values=jnp.where(from_start, -ends.start_value[:num_starts], search.start_values),
            num_evaluations=search.num_evaluations + ends.num_evaluations.sum(dtype=jnp.int32),
        )
        search = _survey_all(target, search, ends, alive, max_drop)
        return _disperse(target, search, num_scouts, seed) if num_scouts else search

    lanes = Lanes(
        starts[jnp.minimum(index, num_starts - 1)],
        spare_rows(num_lanes, dim, dtype).scale,
        jnp.ones(num_lanes, dtype),
        jnp.zeros(num_lanes, jnp.int32),
        index < num_starts,
    )
    records = _Record(
        spare_rows(capacity, dim, dtype), jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity, bool)
    )
    lowest, none = jnp.asarray(-jnp.inf, dtype), jnp.int32(0)
    initial = _Search(
        lanes, records, lowest, lowest, lowest, none, jnp.full(num_starts, lowest), none
    )
    return _conclude(lax.while_loop(lambda search: search.lanes.pending.any(), one_pass, initial))


def _survey_all(
    target: Target, search: _Search, ends: Minimum, alive: Array, max_drop: float
) -> _Search:
    """Survey the lanes that are `alive`, highest first, skipping repeats."""

    def is_new(modes: Gaussians) -> Array:
        near = modes.squared_distances(ends.position) < _SAME_MODE_RADIUS**2
        return ~(near & jnp.isfinite(modes.log_weight)[..., None])

    def survey_highest(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search, waiting = state
        index = argmax(jnp.where(waiting, -ends.value, -jnp.inf))
        end = take_row(ends, index)
        found = survey(target, take_row(search.lanes, index), end, max_drop)
        search = _admit(search, found)._replace(
            lanes=put_row(search.lanes, found.lane, index),
            peak=jnp.maximum(search.peak, jnp.where(found.is_mode, -end.value, -jnp.inf)),
            unbounded_peak=jnp.maximum(
                search.unbounded_peak, jnp.where(found.is_unbounded, -end.value, -jnp.inf)
            ),
            num_evaluations=search.num_evaluations + found.num_evaluations,
        )
        # Only a confirmed mode has a width that can say which other lanes repeat it.
        others = (jnp.arange(len(waiting)) != index) & (is_new(found.gaussian) | ~found.is_mode)
        return search, waiting & others

    waiting = alive & is_new(search.records.gaussian).all(axis=0)
    return lax.while_loop(lambda state: state[1].any(), survey_highest, (search, waiting))[0]


def _admit(search: _Search, found: Survey) -> _Search:
    """Record a mode. In a full buffer it replaces the lightest, if it is heavier."""
    slot = argmax(-search.records.gaussian.log_weight)
    lightest = take_row(search.records, slot)
    log_mass = jnp.where(found.is_mode, found.gaussian.log_weight, -jnp.inf)
    record = _Record(found.gaussian, search.num_dispersals, jnp.bool_(False))
    kept = select(log_mass > lightest.gaussian.log_weight, record, lightest)
    dropped = jnp.minimum(log_mass, lightest.gaussian.log_weight)
    return search._replace(
        records=put_row(search.records, kept, slot),
        log_dropped_mass=jnp.logaddexp(search.log_dropped_mass, dropped),
    )


def _is_major(log_masses: Array) -> Array:
    return log_masses > log_masses.max() - _MINOR_LOG_MASS


def _disperse(target: Target, search: _Search, num_scouts: int, seed: Array) -> _Search:
    """Once all lanes rest, send scouts out from a major mode that has not had any."""
    lanes, records = search.lanes, search.records
    is_open = _is_major(records.gaussian.log_weight) & ~records.was_centre
    launch = ~lanes.pending.any() & is_open.any() & (search.num_dispersals < _MAX_DISPERSALS)

    def send_out(_: Array, search: _Search) -> _Search:
        slot = argmax(jnp.where(is_open, records.gaussian.log_weight, -jnp.inf))
        centre = take_row(records.gaussian, slot)
        starts, distances, spent = place_scouts(
            target, centre, num_scouts, sobol.derive(seed, search.num_dispersals)
        )
        frames = jnp.broadcast_to(centre.scale, (num_scouts, *centre.scale.shape))
        fresh = jnp.zeros(num_scouts, jnp.int32)
        scouts = Lanes(starts, frames, 0.25 * distances, fresh, fresh == 0)
        sent = search._replace(
            lanes=put_block(lanes, scouts, jnp.int32(len(lanes.pending) - num_scouts)),
            records=records._replace(was_centre=put_row(records.was_centre, jnp.bool_(True), slot)),
            num_dispersals=search.num_dispersals + 1,
            num_evaluations=search.num_evaluations + spent,
        )
        return select(launch, sent, search)

    # Unlike `lax.cond`, this skips the work under vmap too, if no member wants it.
    return fold_blocks(send_out, search, launch, 1)


def _conclude(search: _Search) -> Modes:
    rows, found_after, _ = search.records
    bad, any_mode = ~jnp.isfinite(search.start_values), jnp.isfinite(search.peak)
    improper = search.unbounded_peak > search.peak - _negligible_drop(0)
    status = first_that_holds(
        (bad.all() & jnp.isnan(search.start_values).any(), Status.NAN_DENSITY),
        (bad.all(), Status.NO_FINITE_START),
        (~any_mode | improper, Status.NO_MODE),
    )
    peak = jnp.where(any_mode, search.peak, 0)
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
