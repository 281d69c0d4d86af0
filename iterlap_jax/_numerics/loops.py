"""Loops over fixed-capacity buffers: JAX's control flow on JAX arrays, Python's on NumPy's."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from iterlap_jax._numerics.arrays import aligned_empty, namespace

T = TypeVar("T")


def round_up(size: Any, multiple: int) -> Any:
    """The smallest multiple that holds `size`, for Python and JAX integers."""
    return (size + multiple - 1) // multiple * multiple


def while_loop(goes_on: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    if namespace(state) is jnp:
        return lax.while_loop(goes_on, advance, state)
    while goes_on(state):
        state = advance(state)
    return state


def scan(step: Callable[[T], tuple[T, Any]], state: T, length: int) -> Any:
    """The stacked outputs of `state, output = step(state)`, repeated `length` times."""
    if namespace(state) is jnp:
        return lax.scan(lambda carry, _: step(carry), state, length=length)[1]
    outputs = []
    for _ in range(length):
        state, output = step(state)
        outputs.append(output)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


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
    xp = namespace(count, initial)
    end = count if xp is np else _largest_in_batch(jnp.asarray(count, jnp.int32))
    return while_loop(
        lambda state: state[0] < end,
        lambda state: (state[0] + block, body(*state)),
        (xp.int32(0), initial),
    )[1]


def block_for(count: Array, limit: int) -> int:
    """A block size for `fold_blocks`. NumPy knows `count`, so its blocks have no idle row."""
    if namespace(count) is jnp:
        return limit
    return next(size for size in range(limit, 0, -1) if count % size == 0)


def take_block(buffers: T, offset: Array | int, block: int) -> T:
    """`block` rows of every leaf, from `offset` on."""

    def take(leaf: Array) -> Array:
        if namespace(leaf, offset) is np:
            return leaf[offset : offset + block]
        return lax.dynamic_slice_in_dim(leaf, offset, block, allow_negative_indices=False)

    return jax.tree.map(take, buffers)


def put_block(buffers: T, rows: T, offset: Array) -> T:
    """`buffers` with `rows` written from `offset` on."""

    def put(leaf: Array, new: Array) -> Array:
        if namespace(leaf, new, offset) is np:
            leaf = leaf.copy()
            leaf[offset : offset + len(new)] = new
            return leaf
        return lax.dynamic_update_slice_in_dim(leaf, new, offset, 0, allow_negative_indices=False)

    return jax.tree.map(put, buffers, rows)


def take_row(buffers: T, index: Array | int) -> T:
    """One row of every leaf."""
    return jax.tree.map(lambda leaf: leaf[0], take_block(buffers, index, 1))


def take_each(buffers: T, indices: Any) -> T:
    """Of leaves `[member, row, ...]`, each member's rows at its `indices[member, ...]`."""
    owners = np.arange(len(indices), dtype=np.int32).reshape(-1, *[1] * (indices.ndim - 1))
    return jax.tree.map(lambda leaf: leaf[owners, indices], buffers)


def put_row(buffers: T, row: T, index: Array) -> T:
    """`buffers` with one row of every leaf replaced."""
    xp = namespace(buffers, row)
    rows = jax.tree.map(lambda leaf, new: xp.asarray(new, leaf.dtype)[None], buffers, row)
    return put_block(buffers, rows, index)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over pytrees; `condition` lines up with the leading axes."""
    xp = namespace(condition)
    if xp is np and (condition.all() or not condition.any()):
        return if_true if condition.all() else if_false

    def choose(a: Array, b: Array) -> Array:
        trailing = (1,) * (xp.ndim(a) - condition.ndim)
        return xp.where(condition.reshape(condition.shape + trailing), a, b)

    return jax.tree.map(choose, if_true, if_false)


def update_rows(chosen: Array, update: Callable[[T], T], rows: T) -> T:
    """`rows`, with the `chosen` ones updated. NumPy computes only those."""
    if namespace(chosen) is jnp:
        return select(chosen, update(rows), rows)
    if chosen.all() or not chosen.any():
        return update(rows) if chosen.any() else rows

    def merge(old: Any, new: Any) -> Any:
        merged = old.copy()
        merged[chosen] = new
        return merged

    return jax.tree.map(merge, rows, update(jax.tree.map(lambda leaf: leaf[chosen], rows)))


def while_rows(goes_on: Callable[[T], Array], advance: Callable[[T], T], rows: T) -> T:
    """A `while_loop` for each row, side by side."""
    return while_loop(
        lambda rows: goes_on(rows).any(),
        lambda rows: update_rows(goes_on(rows), advance, rows),
        rows,
    )


def repeat(count: Array | int, advance: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop` from zero."""
    return while_loop(
        lambda pair: pair[0] < count,
        lambda pair: (pair[0] + 1, advance(*pair)),
        (namespace(state).int32(0), state),
    )[1]


def over_batch(function: Callable[..., T], num_axes: int) -> Callable[..., T]:
    """`function`, mapped by `vmap` over `num_axes` leading axes of all its arguments."""
    for _ in range(num_axes):
        function = jax.vmap(function)
    return function


def join_parts(parts: Iterable[T], size: int, axis: int = 0) -> T:
    """Concatenate NumPy pytrees as they come, so that none is held twice. At most `size` fit."""
    held: Any = None
    before, end = (slice(None),) * axis, 0
    for part in parts:
        if held is None:
            held = jax.tree.map(
                lambda x: aligned_empty((*x.shape[:axis], size, *x.shape[axis + 1 :]), x.dtype),
                part,
            )
        start, end = end, end + jax.tree.leaves(part)[0].shape[axis]
        for whole, leaf in zip(jax.tree.leaves(held), jax.tree.leaves(part), strict=True):
            whole[*before, start:end] = leaf
    return jax.tree.map(lambda whole: whole[*before, :end], held)


def in_chunks(function: Callable[..., T], width: int, *rows: Any) -> T:
    """`function(*rows)`, for a function of a leading axis, at most `width` rows at a time."""
    size = len(jax.tree.leaves(rows)[0])
    if size <= width:
        return function(*rows)
    if namespace(rows) is np:
        offsets = range(0, size, width)
        return join_parts((function(*take_block(rows, at, width)) for at in offsets), size)
    # `lax.map(batch_size=...)` would compile `function` again for the remainder.
    num_chunks = -(-size // width)
    width = -(-size // num_chunks)

    def split(leaf: Array) -> Array:
        return pad_rows(leaf, num_chunks * width).reshape(num_chunks, width, *leaf.shape[1:])

    chunks = lax.map(lambda chunk: function(*chunk), jax.tree.map(split, rows))
    return jax.tree.map(
        lambda leaf: leaf.reshape(num_chunks * width, *leaf.shape[2:])[:size], chunks
    )


def pad_rows(rows: Array, size: int) -> Array:
    """`size` rows, filled up with copies of the last."""
    if len(rows) == size:
        return rows
    xp = namespace(rows)
    return xp.concatenate([rows, xp.repeat(rows[-1:], size - len(rows), axis=0)])


def map_in_chunks(function: Callable[..., T], width: int, *rows: Any) -> T:
    """`vmap(function)(*rows)`, at most `width` rows at a time."""
    if namespace(rows) is jnp:
        return in_chunks(jax.vmap(function), width, *rows)
    size = len(jax.tree.leaves(rows)[0])
    results = [function(*take_row(rows, index)) for index in range(size)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
