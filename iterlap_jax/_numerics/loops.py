"""Loops over fixed-capacity buffers that cost only what their active part needs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def on_cpu() -> bool:
    """Whether programs run on the CPU, which prefers narrow blocks to idle lanes."""
    return jax.default_backend() == "cpu"


def for_another_thread(program: Callable[..., T]) -> Callable[..., T]:
    """A compiled program that waits for its result, and keeps this thread's x64 setting."""
    x64 = jax.dtypes.canonicalize_dtype(float) == jnp.float64

    def call(*args: Any) -> T:
        with jax.enable_x64(x64):
            return jax.block_until_ready(program(*args))

    return call


def round_up(size: Any, multiple: int) -> Any:
    """The smallest multiple that holds `size`, for Python and JAX integers."""
    return (size + multiple - 1) // multiple * multiple


@custom_vmap
def _largest_in_batch(count: Array) -> Array:
    return count


@_largest_in_batch.def_vmap
def _reduce_batch(axis_size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return _largest_in_batch(count.max(axis=0) if batched[0] else count), False


def fold_blocks(body: Callable[[Array, T], T], initial: T, count: Array, block: int) -> T:
    """Apply `body(offset, carry)` at offsets 0, `block`, ... below `count`.

    Under `vmap` all members share one counter, which keeps slices from turning into gathers
    and scatters. So `body` must be harmless at offsets past a member's own `count`.
    """
    end = _largest_in_batch(jnp.asarray(count, jnp.int32))
    return lax.while_loop(
        lambda state: state[0] < end,
        lambda state: (state[0] + block, body(*state)),
        (jnp.int32(0), initial),
    )[1]


def take_block(buffers: T, offset: Array, block: int) -> T:
    """`block` rows of every leaf, from `offset` on."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, offset, block, allow_negative_indices=False),
        buffers,
    )


def put_block(buffers: T, rows: T, offset: Array) -> T:
    """`buffers` with `rows` written from `offset` on."""
    return jax.tree.map(
        lambda leaf, new: lax.dynamic_update_slice_in_dim(
            leaf, new, offset, 0, allow_negative_indices=False
        ),
        buffers,
        rows,
    )


def take_row(buffers: T, index: Array) -> T:
    """One row of every leaf."""
    return jax.tree.map(lambda leaf: leaf[0], take_block(buffers, index, 1))


def put_row(buffers: T, row: T, index: Array) -> T:
    """`buffers` with one row of every leaf replaced."""
    rows = jax.tree.map(lambda leaf, new: jnp.asarray(new, leaf.dtype)[None], buffers, row)
    return put_block(buffers, rows, index)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees; `condition` lines up with the leading axes."""

    def choose(a: Array, b: Array) -> Array:
        trailing = tuple(range(jnp.ndim(condition), jnp.ndim(a)))
        return jnp.where(jnp.expand_dims(condition, trailing), a, b)

    return jax.tree.map(choose, if_true, if_false)


def argmax(values: Array) -> Array:
    """The index of the largest value, as int32 whether or not x64 is on."""
    return lax.argmax(values, values.ndim - 1, jnp.int32)


def count_true(flags: Array) -> Array:
    """The number of true flags along the last axis, as int32."""
    return flags.sum(axis=-1, dtype=jnp.int32)


def map_in_chunks(function: Callable[..., T], width: int, *rows: Any) -> T:
    """`vmap(function)(*rows)`, at most `width` rows at a time.

    `lax.map(batch_size=...)` would compile `function` again for the remainder, so the last
    chunk is filled with copies of the last row instead.
    """
    size = len(jax.tree.leaves(rows)[0])
    if size <= width:
        return jax.vmap(function)(*rows)
    num_chunks = -(-size // width)
    width = -(-size // num_chunks)

    def split(leaf: Array) -> Array:
        filler = jnp.repeat(leaf[-1:], num_chunks * width - size, axis=0)
        return jnp.concatenate([leaf, filler]).reshape(num_chunks, width, *leaf.shape[1:])

    chunks = lax.map(lambda chunk: jax.vmap(function)(*chunk), jax.tree.map(split, rows))
    return jax.tree.map(
        lambda leaf: leaf.reshape(num_chunks * width, *leaf.shape[2:])[:size], chunks
    )
