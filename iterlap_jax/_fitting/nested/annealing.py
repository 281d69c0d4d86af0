"""Annealed importance sampling (Neal 2001) from a Gaussian to the latent parameters' conditional.

It runs on the Gaussian's standard noise. Each move is Hamiltonian, with the Gaussian part solved
exactly as a rotation, so only what Laplace's approximation misses limits its length.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.frame import Frame, State
from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.plan import NUM_LEAPS
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.loops import repeat, scan, select
from iterlap_jax._numerics.structured import Precision

FIRST_ANGLE = 0.5
_TURN = 1.5  # Of a whole move. A quarter of a circle would make Gaussian draws independent.


class Schedule(NamedTuple):
    """What pilot runs choose."""

    shift: Array  # From the conditional mode to the mean, in sds.
    num_steps: Array  # Or, with transport, further tries for each draw.
    angle: Array
    num_leaps: Array  # In each move of `wander`.
    excess: Precision | None = None  # What transport adds to the precision at each mode.


def anneal(
    joint: Joint, frame: Frame, start: Array, seeds: Array, schedule: Schedule
) -> tuple[State, Array, Array]:
    """The last states, their log weights, and how many moves each has accepted."""
    xp, dtype = namespace(start), start.dtype
    share = 1 / (schedule.num_steps + 1).astype(dtype)

    def step(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, log_weights, num_accepted = carry
        heat, own = (index + 1).astype(dtype) * share, sobol.derive(seeds, index)
        state, accepted, _ = _move(joint, frame, state, own, heat, schedule.angle, NUM_LEAPS)
        return state, log_weights + share * state.log_ratio, num_accepted + accepted.astype(dtype)

    state = frame.state_at(joint, start)
    initial = state, share * state.log_ratio, xp.zeros_like(state.log_ratio)
    return repeat(schedule.num_steps, step, initial)


def wander(
    joint: Joint, frame: Frame, state: State, seeds: Array, num_leaps: Array, count: int
) -> tuple[Array, Array]:
    """The positions `[row, draw, count, size]` of further moves, and their errors in energy.

    They leave the conditional unchanged, so each has the weight of the state that it came from.
    """
    # The draws will be held in float32, which also halves the time of the algebra.
    xp, angle = namespace(seeds), _TURN / num_leaps.astype(np.float32)
    frame = frame._replace(factor=jax.tree.map(lambda leaf: leaf.astype(np.float32), frame.factor))
    state = frame.state_at(joint, state.position.astype(np.float32))

    def step(carry: tuple[State, Array]) -> tuple[tuple[State, Array], tuple[Array, Array]]:
        state, _, error = _move(joint, frame, *carry, 1.0, angle, num_leaps)
        return (state, sobol.derive(carry[1], -2)), (state.position, error)

    positions, errors = scan(step, (state, seeds), count)
    return xp.moveaxis(positions, 0, 2), xp.moveaxis(errors, 0, 2)


def _move(
    joint: Joint, frame: Frame, state: State, seeds: Array, heat: Any, angle: Array, num_leaps: Any
) -> tuple[State, Array, Array]:
    """The next states, whether each has moved, and the gain in energy that it was judged by."""
    xp, dtype, size = namespace(seeds), state.position.dtype, state.position.shape[2]
    uniforms = noise.uniforms(sobol.derive(seeds, 0), 2).astype(dtype)
    angle = angle * (0.7 + 0.6 * uniforms[..., :1])
    cosine, sine, kick = xp.cos(angle), xp.sin(angle), 0.5 * heat * angle

    def leap(_: Array, pair: tuple[State, Array]) -> tuple[State, Array]:
        position, momentum = pair[0].position, pair[1] + kick * pair[0].pull
        moved = frame.state_at(joint, cosine * position + sine * momentum)
        return moved, cosine * momentum - sine * position + kick * moved.pull

    def energy(state: State, momentum: Array) -> Array:
        squares = (x**2 for x in (state.position, momentum))
        total = sum(part.sum(axis=-1, dtype=state.log_ratio.dtype) for part in squares)
        return 0.5 * total - heat * state.log_ratio

    first = state, noise.normals(seeds, size, dtype)
    last = repeat(num_leaps, leap, first)
    error = energy(*last) - energy(*first)
    accepted = xp.log(uniforms[..., 1]) < -error
    return select(accepted, last[0], state), accepted, error
