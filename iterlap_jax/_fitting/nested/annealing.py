"""Annealed importance sampling (Neal 2001) from a Gaussian to the latent parameters' conditional.

It runs on the Gaussian's standard noise. Each move is Hamiltonian, with the Gaussian part solved
exactly as a rotation, so only what Laplace's approximation misses limits its length.
"""

from typing import NamedTuple

from jax import Array

from iterlap_jax._fitting.nested.frame import Frame, State
from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.plan import NUM_LEAPS
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.loops import repeat, select
from iterlap_jax._numerics.structured import Precision

FIRST_ANGLE = 0.5


class Schedule(NamedTuple):
    """What pilot runs choose."""

    shift: Array  # From the conditional mode to the mean, in sds.
    num_steps: Array  # Or, with transport, further tries for each draw.
    angle: Array
    excess: Precision | None = None  # What transport adds to the precision at each mode.


def anneal(
    joint: Joint, frame: Frame, start: Array, seeds: Array, schedule: Schedule
) -> tuple[State, Array, Array]:
    """The last states, their log weights, and how many moves each has accepted."""
    xp, dtype, size = namespace(start), start.dtype, start.shape[2]
    share = 1 / (schedule.num_steps + 1).astype(dtype)

    def move(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, log_weights, num_accepted = carry
        heat, own = (index + 1).astype(dtype) * share, sobol.derive(seeds, index)
        uniforms = noise.uniforms(sobol.derive(own, 0), 2).astype(dtype)
        angle = schedule.angle * (0.7 + 0.6 * uniforms[..., :1])
        cosine, sine, kick = xp.cos(angle), xp.sin(angle), 0.5 * heat * angle

        def leap(_: Array, pair: tuple[State, Array]) -> tuple[State, Array]:
            position, momentum = pair[0].position, pair[1] + kick * pair[0].pull
            moved = frame.state_at(joint, cosine * position + sine * momentum)
            return moved, cosine * momentum - sine * position + kick * moved.pull

        def energy(state: State, momentum: Array) -> Array:
            return 0.5 * (state.position**2 + momentum**2).sum(axis=-1) - heat * state.log_ratio

        first = state, noise.normals(own, size, dtype)
        last = repeat(NUM_LEAPS, leap, first)
        accepted = xp.log(uniforms[..., 1]) < energy(*first) - energy(*last)
        state = select(accepted, last[0], state)
        return state, log_weights + share * state.log_ratio, num_accepted + accepted.astype(dtype)

    state = frame.state_at(joint, start)
    initial = state, share * state.log_ratio, xp.zeros_like(state.log_ratio)
    return repeat(schedule.num_steps, move, initial)
