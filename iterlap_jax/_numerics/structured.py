"""Precision matrices made of equal blocks, alone or in a chain, and a dense border.

A chain is factorised by cyclic reduction: eliminate every other block, and repeat on the rest.
That takes log n vectorised steps, for many matrices at once, on NumPy or traced. SciPy's banded
routines take one matrix, do not trace, and lack the entries of the inverse that a gradient needs.

Matrices have one leading axis. Vectors are `[matrices, any number, n]`, with the border last.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.linalg import diagonal, inverse_cholesky

# NumPy's product calls BLAS once for each matrix, which is slow for tiny ones.
_MAX_UNROLLED_SIZE = 3


class Precision(NamedTuple):
    """A symmetric matrix."""

    blocks: Array  # [:, count, k, k], along the diagonal.
    links: Array | None  # Like `blocks`: each block's rows in the columns of the one before.
    border: Array  # [:, m, n], the last rows.


class Level(NamedTuple):
    """The even blocks of a chain, and the factor's entries between them and the odd ones."""

    whitener: Array
    left: Array
    right: Array


class Factor(NamedTuple):
    """The Cholesky factor L of a `Precision`, in the order of elimination."""

    levels: tuple[Level, ...]
    coupling: Array  # [:, m, n - m], the border's rows of L.
    corner: Array  # The inverse of its last block.

    @property
    def log_determinant(self) -> Array:
        """Of L, which is half the matrix's. NaN unless that is positive definite."""
        xp = namespace(self.corner)
        inner = sum(xp.log(diagonal(level.whitener)).sum(axis=(1, 2)) for level in self.levels)
        return self.border_log_determinant - inner

    @property
    def border_log_determinant(self) -> Array:
        """The border's share of `log_determinant`."""
        return -namespace(self.corner).log(diagonal(self.corner)).sum(axis=1)

    def whiten(self, gradients: Array) -> Array:
        """L⁻¹ times each vector: a gradient with respect to the noise that `colour` takes."""
        size = self.coupling.shape[2]
        inner = _forward(self.levels, gradients[..., :size])
        if not self.corner.shape[1]:
            return inner
        border = (gradients[..., size:] - inner @ self.coupling.mT) @ self.corner.mT
        return namespace(inner).concatenate([inner, border], axis=-1)

    def colour(self, noise: Array) -> Array:
        """L⁻ᵀ times each vector, which gives standard noise the inverse matrix as covariance."""
        size = self.coupling.shape[2]
        if not self.corner.shape[1]:
            return _backward(self.levels, noise)
        border = noise[..., size:] @ self.corner
        inner = _backward(self.levels, noise[..., :size] - border @ self.coupling)
        return namespace(inner).concatenate([inner, border], axis=-1)

    def colour_border(self, noise: Array) -> Array:
        """`colour` of noise that is zero outside the border."""
        xp = namespace(noise, self.corner)
        zeros = xp.zeros((*noise.shape[:2], self.coupling.shape[2]), noise.dtype)
        return self.colour(xp.concatenate([zeros, noise], axis=-1))

    def solve(self, vectors: Array) -> Array:
        """The inverse matrix times each vector."""
        return self.colour(self.whiten(vectors))

    def inner_covariance(self) -> tuple[Array, Array]:
        """The blocks and links of the inverse of the matrix without its border."""
        return _selected_inverse(self.levels)


def factorise(matrix: Precision) -> Factor:
    """The factor, with NaN wherever the matrix is not positive definite."""
    levels = _reduce(matrix.blocks, matrix.links)
    size = matrix.border.shape[2] - matrix.border.shape[1]
    coupling, corner = matrix.border[..., :size], matrix.border[..., size:]
    if not corner.shape[1]:
        return Factor(levels, coupling, corner)
    coupling = _forward(levels, coupling)
    return Factor(levels, coupling, inverse_cholesky(corner - coupling @ coupling.mT))


def blank_factor(like: Precision) -> Factor:
    """Something with the shapes of a factor, to start a loop with."""
    levels, rest = [], like.blocks
    while like.links is not None and rest.shape[1] > 1:
        levels.append(Level(rest[:, ::2], rest[:, 1::2], rest[:, 1::2]))
        rest = rest[:, 1::2]
    size = like.border.shape[2] - like.border.shape[1]
    last = Level(rest, rest[:, :0], rest[:, :0])
    return Factor((*levels, last), like.border[..., :size], like.border[..., size:])


def diagonal_of(matrix: Precision) -> Array:
    """The diagonal, `[:, n]`."""
    inner = diagonal(matrix.blocks).reshape(len(matrix.blocks), -1)
    corner = matrix.border[..., inner.shape[1] :]
    return namespace(inner).concatenate([inner, diagonal(corner)], axis=1)


def add_to_diagonal(matrix: Precision, amounts: Array) -> Precision:
    """The matrix with `amounts[:, n]` added to its diagonal."""
    xp, (rows, count, width, _) = namespace(amounts), matrix.blocks.shape
    size, dtype = count * width, amounts.dtype
    inner = amounts[:, :size].reshape(rows, count, width, 1) * xp.eye(width, dtype=dtype)
    corner = amounts[:, size:, None] * xp.eye(*matrix.border.shape[1:], size, dtype=dtype)
    return Precision(matrix.blocks + inner, matrix.links, matrix.border + corner)


def apply_blocks(blocks: Array, vectors: Array) -> Array:
    """`blocks[:, count, k, k]` times `vectors[:, any, count, k]`."""
    width = blocks.shape[-1]
    if width == 1:
        return blocks[:, None, :, 0] * vectors
    xp = namespace(blocks, vectors)
    if width > _MAX_UNROLLED_SIZE:
        return xp.moveaxis(xp.moveaxis(vectors, 1, 2) @ blocks.mT, 2, 1)
    rows = [
        sum(blocks[:, None, :, row, column] * vectors[..., column] for column in range(width))
        for row in range(width)
    ]
    return xp.stack(rows, axis=-1)


def _product(left: Array, right: Array) -> Array:
    return left * right if left.shape[-1] == 1 else left @ right


def _window(values: Array, axis: int, start: int, size: int) -> Array:
    """`size` entries along `axis` from `start` on, with zeros beyond both ends."""
    if not start and size == values.shape[axis]:
        return values
    xp = namespace(values)
    kept = values[(slice(None),) * axis + (slice(max(start, 0), start + size),)]
    before = min(size, max(-start, 0))
    after = size - before - kept.shape[axis]
    if not before + after:
        return kept
    head, tail = (
        xp.zeros((*kept.shape[:axis], length, *kept.shape[axis + 1 :]), kept.dtype)
        for length in (before, after)
    )
    return xp.concatenate([head, kept, tail], axis=axis)


def _interleave(even: Array, odd: Array, axis: int) -> Array:
    count = even.shape[axis]
    if namespace(even, odd) is np:
        shape = (*even.shape[:axis], count + odd.shape[axis], *even.shape[axis + 1 :])
        whole: Any = np.empty(shape, even.dtype)
        whole[*[slice(None)] * axis, ::2], whole[*[slice(None)] * axis, 1::2] = even, odd
        return whole
    pairs = namespace(even).stack([even, _window(odd, axis, 0, count)], axis=axis + 1)
    merged = pairs.reshape(*even.shape[:axis], 2 * count, *even.shape[axis + 1 :])
    return _window(merged, axis, 0, count + odd.shape[axis])


def _reduce(blocks: Array, links: Array | None) -> tuple[Level, ...]:
    if links is None or blocks.shape[1] == 1:
        return (Level(inverse_cholesky(blocks), blocks[:, :0], blocks[:, :0]),)
    whitener, count = inverse_cholesky(blocks[:, ::2]), blocks.shape[1] // 2
    left = _product(links[:, 1::2], whitener[:, :count].mT)
    right = _window(_product(whitener, links[:, ::2]).mT, 1, 1, count)
    remaining = blocks[:, 1::2] - _product(left, left.mT) - _product(right, right.mT)
    bridges = -_product(left, _window(right, 1, -1, count).mT)
    return Level(whitener, left, right), *_reduce(remaining, bridges)


def _less(whole: Array, part: Array, start: int) -> Array:
    """`whole`, with `part` taken from its blocks from `start` on. NumPy changes `whole` itself."""
    place = np.s_[:, :, start : start + part.shape[2]]
    if namespace(whole, part) is not np:
        return whole - _window(part, 2, -start, whole.shape[2])
    np.subtract(whole[place], part, out=whole[place])  # type: ignore[call-overload]
    return whole


def _forward(levels: tuple[Level, ...], vectors: Array) -> Array:
    leading, solved = vectors.shape[:2], []
    rest = vectors.reshape(*leading, -1, levels[0].whitener.shape[-1])
    for whitener, left, right in levels[:-1]:
        even, count = apply_blocks(whitener, rest[:, :, ::2]), left.shape[1]
        rest = rest[:, :, 1::2] - apply_blocks(left, even[:, :, :count])
        rest = _less(rest, apply_blocks(right[:, : even.shape[2] - 1], even[:, :, 1:]), 0)
        solved.append(even)
    last = apply_blocks(levels[-1].whitener, rest)
    whole = namespace(last).concatenate([*solved, last], axis=2) if solved else last
    return whole.reshape(*whole.shape[:2], -1)


def _backward(levels: tuple[Level, ...], noise: Array) -> Array:
    noise = noise.reshape(*noise.shape[:2], -1, levels[0].whitener.shape[-1])
    end = noise.shape[2] - levels[-1].whitener.shape[1]
    odd = apply_blocks(levels[-1].whitener.mT, noise[:, :, end:])
    for whitener, left, right in reversed(levels[:-1]):
        count = whitener.shape[1]
        even = noise[:, :, end - count : end] - _window(apply_blocks(left.mT, odd), 2, 0, count)
        even = _less(even, apply_blocks(right.mT[:, : count - 1], odd[:, :, : count - 1]), 1)
        odd, end = _interleave(apply_blocks(whitener.mT, even), odd, 2), end - count
    return odd.reshape(*odd.shape[:2], -1)


def _selected_inverse(levels: tuple[Level, ...]) -> tuple[Array, Array]:
    """Takahashi's recursion: each even block is a regression on its two neighbours."""
    blocks = _product(levels[-1].whitener.mT, levels[-1].whitener)
    links = namespace(blocks).zeros_like(blocks)
    for whitener, left, right in reversed(levels[:-1]):
        count = whitener.shape[1]
        on_next = -_product(_window(left, 1, 0, count), whitener).mT
        on_last = -_product(_window(right, 1, -1, count), whitener).mT
        between = _window(links, 1, 0, count)
        with_next = _product(on_next, _window(blocks, 1, 0, count)) + _product(on_last, between.mT)
        with_last = _product(on_next, between) + _product(on_last, _window(blocks, 1, -1, count))
        own = _product(whitener.mT, whitener)
        own = own + _product(with_next, on_next.mT) + _product(with_last, on_last.mT)
        links = _interleave(with_last, with_next[:, : left.shape[1]].mT, 1)
        blocks = _interleave(own, blocks, 1)
    return blocks, links
