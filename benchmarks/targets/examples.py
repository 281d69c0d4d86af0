"""The paper's six examples. Their answers come from exact draws, or from a grid."""

import functools

import jax
import numpy as np

import iterlap_jax as il
from benchmarks.targets.case import Answer, Case, Random, on_cells

_NUM_EXACT_DRAWS = 2_000_000


@functools.cache
def _answer(number: int) -> Answer:
    example = getattr(il.examples, f"EXAMPLE_{number}")
    with jax.enable_x64(True):
        if example.sample is not None:
            draws = np.asarray(example.sample(jax.random.key(0), _NUM_EXACT_DRAWS))
            return Answer(0.0, draws.mean(axis=0), draws.std(axis=0))
        log_density = jax.jit(jax.vmap(example.logdensity_fn))
        # Wider than the limits of a picture, so that the tails count.
        limits = [(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low) for low, high in example.limits]
        return on_cells(lambda *x: np.asarray(log_density(np.stack(x, 1))), *limits, size=400)


def _case(_: Random, number: int) -> Case:
    example = getattr(il.examples, f"EXAMPLE_{number}")
    fit = functools.partial(il.fit, example.logdensity_fn, example.position, starts=example.starts)
    return Case(fit, _answer(number))


KINDS = {f"Example {number}": functools.partial(_case, number=number) for number in range(1, 7)}
