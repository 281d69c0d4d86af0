"""Independent draws from a mixture. Whether NumPy or a compiled program makes them, a key gives
the same ones, up to rounding."""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import check_integer, inside_transformation, key_data
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import threefry
from iterlap_jax._numerics.arrays import unfused
from iterlap_jax._numerics.compiling import in_parallel, jitted
from iterlap_jax._numerics.components import pick, place
from iterlap_jax._numerics.hardware import compiler_options, on_host_if, widths_for
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import over_batch
from iterlap_jax._numerics.threefry import symmetric_uniforms, to_normal

# NumPy makes this many numbers in the time that compiling takes.
_MAX_NUMPY_ENTRIES = 2**22
_ENTRIES_PER_PART = 2**22


class Mixture(Protocol):
    """What draws need of a `GaussianMixture`, which is a pytree."""

    weights: Array
    means: Array
    scale_tril: Array


def sample(mixture: Mixture, space: Space | None, key: Array, num_samples: int) -> Any:
    """Draws as `space` presents them, or flat without one. A batch has its own axes first."""
    words, size = key_data(key), check_integer("num_samples", num_samples, 0)
    is_small = mixture.weights.ndim == 1 and size * mixture.means.shape[1] <= _MAX_NUMPY_ENTRIES
    if inside_transformation(mixture, space, key):
        return jitted(_sample_in_jax, mixture, space, key, size=size)(mixture, space, key)
    if mixture.weights.ndim == 2 and len(mixture.weights):
        return sample_members(_sample_each, mixture, space, words, size)
    if not is_small:
        program = jitted(_sample_in_jax, mixture, space, key, options=compiler_options(), size=size)
        return program(mixture, space, key)
    with np.errstate(all="ignore"):
        return jax.device_put(_present(jax.device_get(mixture), space, np.asarray(words), size))


def sample_members(of_each: Any, holder: Any, space: Space | None, words: Any, size: int) -> Any:
    """`of_each(holder, space, words, size=size)` for a known batch with one axis.

    One program serves batches of any size, a few members at a time.
    """
    holder, space, words = jax.device_get((holder, space, words))
    count, each = len(jax.tree.leaves(holder)[0]), max(1, size) * _width_of(holder, space)
    rows = holder, space, threefry.split(words, count)
    # An accelerator would not repay its compiling for few draws.
    with on_host_if(count * each <= _MAX_NUMPY_ENTRIES):
        width = min(widths_for(jnp).chunk, max(1, widths_for(jnp).entries // (16 * each)))
        options = compiler_options(one_core=True)

        def of_some(*some: Any) -> Any:
            places = np.minimum(np.arange(width), len(some[2]) - 1)
            padded = jax.tree.map(lambda leaf: leaf[places], some)
            draws = jitted(of_each, *padded, options=options, size=size)(*padded)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(some[2])], draws)

        # Threads that met an uncompiled program would each compile it.
        of_some(*jax.tree.map(lambda leaf: leaf[:1], rows))
        draws = in_parallel(of_some, width, *rows)
    return jax.device_put(draws)


def _width_of(holder: Any, space: Space | None) -> int:
    return holder.means.shape[-1] if space is None else sum(map(math.prod, space.shapes.values()))


@precise
def _sample_each(mixture: Mixture, space: Space | None, words: Array, *, size: int) -> Any:
    return jax.vmap(_present, (0, 0, 0, None))(mixture, space, words, size)


def present_in_parts(space: Space, points: Any) -> Iterator[Any]:
    """The draws at NumPy `points`, in parts that are small however much a model derives."""
    width = max(1, _ENTRIES_PER_PART // sum(map(math.prod, space.shapes.values())))
    for offset in range(0, len(points), width):
        with np.errstate(all="ignore"):
            part = space.present(points[offset : offset + width])
        yield part


@precise
def _sample_in_jax(mixture: Mixture, space: Space | None, key: Array, *, size: int) -> Any:
    batch_shape = mixture.weights.shape[:-1]
    keys = jax.random.split(key, batch_shape) if batch_shape else key
    return over_batch(
        lambda mixture, space, key: _present(mixture, space, key_data(key), size), len(batch_shape)
    )(mixture, space, keys)


def _present(mixture: Mixture, space: Space | None, words: Any, size: int) -> Any:
    points = place(mixture.means, mixture.scale_tril, *_noise(mixture, words, size))
    return points if space is None else space.present(points)


def _noise(mixture: Mixture, words: Array, size: int) -> tuple[Array, Array]:
    """The component of each draw, and its standard normal offset."""
    width = mixture.means.shape[1] + 1
    uniforms = symmetric_uniforms(words, size * width, mixture.means.dtype)
    offsets = unfused(to_normal(uniforms)).reshape(size, width)[:, 1:]
    return pick(mixture.weights, 0.5 * (uniforms[::width] + 1)), offsets


def propose(mixture: Mixture, key: Array, size: int, df: float | None) -> Array:
    """Flat draws from one mixture, in JAX, with t components if `df` is given."""
    stretch: Any = 1
    if df is not None:
        key, tail_key = jax.random.split(key)
        stretch = jnp.sqrt(df / jax.random.chisquare(tail_key, df, (size, 1), mixture.means.dtype))
    choices, offsets = _noise(mixture, jnp.asarray(key_data(key)), size)
    return place(
        jnp.asarray(mixture.means), jnp.asarray(mixture.scale_tril), choices, stretch * offsets
    )
