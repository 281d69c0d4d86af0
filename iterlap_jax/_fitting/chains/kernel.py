"""Transitions of one chain, as a JAX function in which the density's gradient stands only once.

A transition is a jump, if there is a mixture to propose it, and then a Hamiltonian trajectory.
Where that loses its energy, as in the neck of a funnel, it is tried again with a smaller step. The
result counts only if every larger step fails on the way back too, which keeps the chain reversible.
This is delayed rejection, with a rule in place of its chances.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._fitting.chains.jumps import jump_log_density, propose_jump
from iterlap_jax._fitting.chains.metric import Metric, ranks_for, stretch
from iterlap_jax._model.derivatives import bound_to
from iterlap_jax._model.program import Program
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import broadcasting, finite_or
from iterlap_jax._numerics.components import Gaussians
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import put_row, select

TARGET_ACCEPTANCE = 0.8
# A trajectory has lost its energy once that has ranged over this much.
_MAX_ENERGY_RANGE = 6.0
_REFINEMENT, _NUM_RETRIES = 4, 4
_LONGEST_RETRY = 8  # In steps, as a multiple of the most for a first try.
_SHORTEST = 1 / 3  # Of a trajectory, as a share of the longest.
_GOLDEN = np.uint32(0x9E3779B9)
_JUMP, _DONE = -1, -2


class Chain(NamedTuple):
    """What one chain carries from call to call. Many have a leading axis."""

    position: Array
    whitened: Array  # Kept up only while annealing.
    log_step: Array
    seed: Array


class Orders(NamedTuple):
    """What all chains are to do in one call."""

    first: Array  # The index of the first transition, which picks its random numbers.
    num_draws: Array
    thinning: Array  # Transitions for each draw.
    duration: Array  # Of the longest trajectory, in sds.
    max_steps: Array
    adapts: Array  # Whether the step follows the acceptance, by less as the index grows.
    is_burn_in: Array  # Whether a fall in energy passes unchecked, as far from the mass.
    heat: Array  # [2]: the share of the target in the density at index 0, and its rise for each.


class Record(NamedTuple):
    """For each draw. Counts are over the transitions since the one before."""

    position: Array
    gradient: Array | None  # Dropped on request, since it doubles the memory.
    value: Array
    log_step: Array
    num_divergences: Array
    num_failures: Array  # Trajectories that ended where the density is NaN.
    log_ratios: Array  # [2]: of target to jump density, at the chain and at the last proposal.


class Totals(NamedTuple):
    """Sums over the transitions of one call."""

    num_gradients: Array
    num_blocked: Array  # Trajectories that met an edge of the support, or a jump in the density.
    log_weight: Array  # Of annealed importance sampling.
    nan_gradients: Array  # For each entry, the divergences at which its gradient was NaN.


class _Phase(NamedTuple):
    position: Array
    whitened: Array
    value: Array
    gradient: Array
    force: Array  # On `whitened`.
    momentum: Array


class _Flight(NamedTuple):
    phase: _Phase
    num_steps: Array
    energy: Array
    lowest: Array
    highest: Array


class _Transition(NamedTuple):
    start: _Phase
    end: _Phase  # The proposal, with its momentum reversed.
    nan_gradients: Array
    log_acceptance: Array
    level: Array  # How often the step of the next flight is refined; or `_JUMP`, or `_DONE`.
    found_at: Array  # The level of `end`; 0 until there is one that needs checking.
    first_acceptance: Array
    energy_range: Array  # Of the last flight.
    is_blocked: Array
    record: Record
    num_gradients: Array


@precise
@broadcasting
def advance(
    density: Program,
    metric: Metric,
    guide: Gaussians | None,
    orders: Orders,
    chain: Chain,
    *,
    capacity: int,
) -> tuple[Chain, Record, Totals]:
    """Up to `capacity` draws. With no steps and no `guide`, a draw only evaluates the density."""
    dtype, dim = chain.position.dtype, chain.position.size
    value_and_grad = bound_to(density, chain.position).value_and_grad
    ranks = ranks_for(dim)
    tier = sum((metric.stretches[rank:] != 1).any().astype(np.int32) for rank in ranks[:-1])
    branches = [
        functools.partial(stretch, axes=metric.axes[:rank], factors=metric.stretches[:rank])
        if rank
        else lambda vector: vector
        for rank in ranks
    ]

    def stretched(vector: Array) -> Array:
        return lax.switch(tier, branches, vector)

    def energy_of(phase: _Phase, heat: Array) -> Array:
        squares = phase.momentum**2 + jnp.where(heat < 1, (1 - heat) * phase.whitened**2, 0)
        return 0.5 * squares.sum() - heat * phase.value

    def fly(start: _Phase, step: Array, num_steps: Array, heat: Array) -> _Flight:
        def kick(phase: _Phase) -> Array:
            pull = heat * phase.force - jnp.where(heat < 1, (1 - heat) * phase.whitened, 0)
            return phase.momentum + jnp.where(step > 0, 0.5 * step * pull, 0)

        def leap(flight: _Flight) -> _Flight:
            last, momentum = flight.phase, kick(flight.phase)
            position = last.position + step * metric.scales * stretched(momentum)
            value, gradient = value_and_grad(position)
            force, whitened = stretched(metric.scales * gradient), last.whitened + step * momentum
            phase = _Phase(position, whitened, value, gradient, force, momentum)
            phase = phase._replace(momentum=kick(phase))
            energy, count = energy_of(phase, heat), flight.num_steps + 1
            lowest = jnp.where(orders.is_burn_in, flight.lowest, jnp.minimum(flight.lowest, energy))
            return _Flight(phase, count, energy, lowest, jnp.maximum(flight.highest, energy))

        def goes_on(flight: _Flight) -> Array:
            return (flight.num_steps == 0) | ((flight.num_steps < num_steps) & _holds(flight))

        energy = energy_of(start, heat)
        initial = _Flight(start, jnp.int32(0), energy, energy, energy)
        return lax.while_loop(goes_on, leap, initial)

    def transit(index: Array, last: _Phase, record: Record, is_first: Array) -> _Transition:
        seed = sobol.derive(chain.seed, index)
        heat = orders.heat[0] + orders.heat[1] * index.astype(dtype)
        uniforms = noise.uniforms(sobol.derive(seed, 0), 3).astype(dtype)
        step = jnp.exp(record.log_step) * (0.8 + 0.4 * uniforms[0])
        # All chains share this even sequence, so that side by side none waits for another.
        share = (index.astype(np.uint32) * _GOLDEN >> 8).astype(dtype) * 2.0**-24
        wanted = jnp.minimum(orders.duration / step, orders.max_steps.astype(dtype))
        num_steps = jnp.ceil(wanted * (1 - (1 - _SHORTEST) * share)).astype(np.int32)
        candidate, log_densities = last.position, jnp.zeros(2, dtype)
        if guide is not None:
            proposal = propose_jump(guide, sobol.derive(seed, 1))
            candidate = jnp.where(is_first, candidate, proposal)
            log_densities = jump_log_density(guide, jnp.stack([last.position, candidate]))

        def try_once(now: _Transition) -> _Transition:
            is_jump, is_check = now.level == _JUMP, now.found_at > 0
            refinement = _REFINEMENT ** jnp.maximum(now.level, 0)
            origin = select(is_check, now.end, now.start)
            origin = origin._replace(position=jnp.where(is_jump, candidate, origin.position))
            own_step = jnp.where(is_jump, 0, step / refinement.astype(dtype))
            flight = fly(origin, own_step, jnp.where(is_jump, 1, num_steps * refinement), heat)
            now = now._replace(num_gradients=now.num_gradients + flight.num_steps)

            log_ratios = jnp.stack([now.start.value, flight.phase.value]) - log_densities
            is_taken = is_first | (jnp.log(uniforms[1]) < log_ratios[1] - log_ratios[0])
            is_taken = is_taken & (
                is_first | jnp.isfinite(flight.energy + flight.phase.force.sum())
            )
            jumped = now._replace(
                start=select(is_taken, flight.phase, now.start),
                level=jnp.where(num_steps > 0, 0, _DONE).astype(np.int32),
                record=now.record._replace(log_ratios=jnp.where(is_first, np.nan, log_ratios)),
            )
            is_last = _REFINEMENT * refinement * num_steps > _LONGEST_RETRY * orders.max_steps
            is_last = is_last | (now.level == _NUM_RETRIES)
            energy = energy_of(now.start, heat)
            flown = _after_flight(now, flight, energy, is_last, orders.is_burn_in)
            return select(is_jump, jumped, flown)

        start = last._replace(momentum=noise.normals(seed, dim, dtype))
        level = jnp.where(is_first | ((guide is not None) & (orders.heat[1] == 0)), _JUMP, 0)
        none, zero = jnp.int32(0), jnp.zeros((), dtype)
        initial = _Transition(
            start=start,
            end=start,
            nan_gradients=jnp.zeros(dim, np.int32),
            log_acceptance=zero - np.inf,
            level=level.astype(np.int32),
            found_at=none,
            first_acceptance=zero,
            energy_range=zero,
            is_blocked=jnp.bool_(False),
            record=record,
            num_gradients=none,
        )
        done = lax.while_loop(lambda now: now.level != _DONE, try_once, initial)
        is_accepted = jnp.log(uniforms[2]) < done.log_acceptance
        return done._replace(end=select(is_accepted, done.end, done.start))

    def one_transition(
        count: Array, state: tuple[_Phase, Record, Record, Totals]
    ) -> tuple[Any, ...]:
        last, record, records, totals = state
        index, is_new_draw = orders.first + count, count % orders.thinning == 0
        record = record._replace(
            num_divergences=jnp.where(is_new_draw, 0, record.num_divergences),
            num_failures=jnp.where(is_new_draw, 0, record.num_failures),
        )
        done = transit(index, last, record, count == 0)
        start, end = done.start, done.end
        rate = jnp.where(orders.adapts, 0.4 * (2 + index.astype(dtype)) ** -0.7, 0)
        change = rate * (done.first_acceptance - TARGET_ACCEPTANCE) / (1 - TARGET_ACCEPTANCE)
        record = done.record._replace(
            position=end.position,
            gradient=end.gradient,
            value=end.value,
            log_step=record.log_step + change,
        )
        totals = Totals(
            totals.num_gradients + done.num_gradients,
            totals.num_blocked + done.is_blocked.astype(np.int32),
            totals.log_weight + orders.heat[1] * (start.value + 0.5 * (start.whitened**2).sum()),
            totals.nan_gradients + done.nan_gradients,
        )
        return end, record, put_row(records, record, count // orders.thinning), totals

    zeros, zero, none = jnp.zeros(dim, dtype), jnp.zeros((), dtype), jnp.int32(0)
    phase = _Phase(chain.position, chain.whitened, zero, zeros, zeros, zeros)
    record = Record(zeros, zeros, zero, chain.log_step, none, none, jnp.zeros(2, dtype))
    records = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), record)
    initial = phase, record, records, Totals(none, none, zero, jnp.zeros(dim, np.int32))
    last, record, records, totals = lax.fori_loop(
        none, orders.num_draws * orders.thinning, one_transition, initial
    )
    return Chain(last.position, last.whitened, record.log_step, chain.seed), records, totals


def _holds(flight: _Flight) -> Array:
    return flight.highest - flight.lowest < _MAX_ENERGY_RANGE


def _after_flight(
    now: _Transition, flight: _Flight, start_energy: Array, is_last: Array, is_burn_in: Array
) -> _Transition:
    """Take the flight as the proposal, or as a check of it, and choose the next."""
    holds, is_check, end = _holds(flight), now.found_at > 0, flight.phase
    # No step is small enough for the edge of the support, or for a jump in the density. They show
    # as the same failure at two levels, and the proposal is then simply rejected.
    energy_range = flight.highest - flight.lowest
    is_repeated = ~holds & (abs(energy_range - now.energy_range) < 0.02 * energy_range)
    is_blocked = (is_repeated | ~jnp.isfinite(end.value)) & (now.level > 0)
    is_found = holds & ~is_check
    is_refuted = is_check & (holds | is_blocked)
    needs_check = is_found & (now.level > 0) & ~is_burn_in
    is_done = holds | is_blocked | jnp.where(is_check, now.level + 1 == now.found_at, is_last)
    log_acceptance = jnp.where(is_found, start_energy - flight.energy, now.log_acceptance)
    has_failed = is_blocked & ~is_check & jnp.isnan(end.value)
    has_diverged = ~holds & ~is_check & is_last & ~is_blocked
    chance = finite_or(jnp.exp(jnp.minimum(log_acceptance, 0)), 0.0)
    return now._replace(
        end=select(is_found, end._replace(momentum=-end.momentum), now.end),
        nan_gradients=(has_diverged & jnp.isnan(end.gradient)).astype(np.int32),
        log_acceptance=jnp.where(is_refuted, -np.inf, log_acceptance),
        level=jnp.where(needs_check, 0, jnp.where(is_done, _DONE, now.level + 1)).astype(np.int32),
        found_at=jnp.where(needs_check, now.level, now.found_at),
        first_acceptance=jnp.where(is_found & (now.level == 0), chance, now.first_acceptance),
        energy_range=energy_range,
        is_blocked=is_blocked,
        record=now.record._replace(
            num_divergences=now.record.num_divergences + has_diverged.astype(np.int32),
            num_failures=now.record.num_failures + has_failed.astype(np.int32),
        ),
    )
