"""Annealed importance sampling (Neal 2001) from a Gaussian to the latent parameters' conditional.

It runs on the Gaussian's standard noise. Each move is Hamiltonian, with the Gaussian part solved
exactly as a rotation, so only what Laplace's approximation misses limits its length.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.joint import LOG_ROOT_2PI, Joint
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.loops import repeat, select
from iterlap_jax._numerics.structured import Factor

NUM_LEAPS = 3
FIRST_ANGLE = 0.5


class Schedule(NamedTuple):
    """What pilot runs choose."""

    shift: Array  # From the conditional mode to the mean, in sds.
    num_steps: Array
    angle: Array


class State(NamedTuple):
    """Draws `[row, any, size]` in sds."""

    position: Array
    log_ratio: Array  # Of the joint density to the Gaussian.
    pull: Array  # Its gradient.


def anneal(
    joint: Joint,
    outer: Array,
    centre: Array,
    factor: Factor,
    start: Array,
    seeds: Array,
    schedule: Schedule,
) -> tuple[State, Array, Array]:
    """The last states, their log weights, and how many moves each has accepted."""
    xp, dtype, size = namespace(outer), outer.dtype, centre.shape[1]
    log_volume = (size * LOG_ROOT_2PI - factor.log_determinant)[:, None]
    share = 1 / (schedule.num_steps + 1).astype(dtype)

    def state_at(position: Array) -> State:
        value, _, gradient = joint.gradients(outer, centre[:, None] + factor.colour(position))
        log_ratio = value + 0.5 * (position**2).sum(axis=-1) + log_volume
        pull = finite_or(factor.whiten(gradient) + position, 0.0)
        return State(position, xp.where(xp.isnan(log_ratio), -np.inf, log_ratio), pull)

    def move(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, log_weights, num_accepted = carry
        heat, own = (index + 1).astype(dtype) * share, sobol.derive(seeds, index)
        uniforms = noise.uniforms(sobol.derive(own, 0), 2).astype(dtype)
        angle = schedule.angle * (0.7 + 0.6 * uniforms[..., :1])
        cosine, sine, kick = xp.cos(angle), xp.sin(angle), 0.5 * heat * angle

        def leap(_: Array, pair: tuple[State, Array]) -> tuple[State, Array]:
            position, momentum = pair[0].position, pair[1] + kick * pair[0].pull
            moved = state_at(cosine * position + sine * momentum)
            return moved, cosine * momentum - sine * position + kick * moved.pull

        def energy(state: State, momentum: Array) -> Array:
            return 0.5 * (state.position**2 + momentum**2).sum(axis=-1) - heat * state.log_ratio

        first = state, noise.normals(own, size, dtype)
        last = repeat(NUM_LEAPS, leap, first)
        accepted = xp.log(uniforms[..., 1]) < energy(*first) - energy(*last)
        state = select(accepted, last[0], state)
        return state, log_weights + share * state.log_ratio, num_accepted + accepted.astype(dtype)

    state = state_at(start)
    initial = state, share * state.log_ratio, xp.zeros_like(state.log_ratio)
    return repeat(schedule.num_steps, move, initial)
