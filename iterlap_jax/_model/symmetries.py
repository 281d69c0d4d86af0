"""The images of a point under the maps that most often leave a density unchanged.

Only shapes suggest them: clusters may swap along any short axis, any entry may change its sign, and
any may be an angle. A map need not be exact, since a search goes on from its image.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._model.constraints import Shape
from iterlap_jax._model.layout import join_rows
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.arrays import namespace

_MAX_LABELS = 12
# Among so few things every pair is tried, and among more only neighbours.
_FEW = 6
_MAX_SINGLES = 24


class _Map(NamedTuple):
    """`signs * point[sources] + shifts`; or many, on a leading axis."""

    sources: Any
    signs: Any
    shifts: Any


def images_of(space: Space, point: Array, limit: int) -> Array:
    """At most `limit` images of `point[..., d]`, the likeliest first. Some may be NaN."""
    xp, layout, dtype = namespace(point), space.layout, point.dtype
    relabelled, maps = _tables(layout.shapes, layout.free_shapes, limit)
    signs, shifts = (part.astype(dtype)[(None,) * (point.ndim - 1)] for part in maps[1:])
    images = signs * point[..., maps.sources] + shifts
    if not len(relabelled):
        return images
    values = join_rows(space.constrain_rows(point.reshape(-1, layout.dim)))
    leaves = [
        values[:, rows].reshape(len(values) * len(rows), *rows.shape[1:])
        for rows in split_leaves(relabelled, layout.shapes)
    ]
    swapped = space.unconstrain_rows(leaves).reshape(*point.shape[:-1], -1, layout.dim)
    return xp.concatenate([swapped, images], axis=-2)


def signed_permutations(shapes: tuple[Shape, ...], limit: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `limit` of the maps that are their own inverses, as sources and signs."""
    maps = itertools.islice(
        _distinct(_label_swaps(shapes), _flips(shapes), _flat_swaps(shapes)), limit
    )
    sources, signs, _ = map(np.stack, zip(*maps, strict=True))
    return sources, signs


def split_leaves(rows: Any, shapes: tuple[Shape, ...]) -> list[Any]:
    """The leaves of flat NumPy `rows`."""
    parts = np.split(rows, np.cumsum(list(map(math.prod, shapes)))[:-1], axis=-1)
    return [
        part.reshape(rows.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)
    ]


@functools.lru_cache(maxsize=8)
def _tables(shapes: tuple[Shape, ...], free: tuple[Shape, ...], limit: int) -> tuple[Any, _Map]:
    """Permutations of the constrained values, and maps of the unconstrained ones."""
    # The entries of a simplex can swap only where it is constrained.
    swaps = () if shapes == free else _label_swaps(shapes)
    relabelled = np.array([swap.sources for swap in itertools.islice(swaps, limit // 4)], np.int32)
    kinds = _label_swaps(free), _flips(free), _turns(free), _flat_swaps(free)
    maps = list(itertools.islice(_distinct(*kinds), limit - len(relabelled)))
    return relabelled, _Map(*map(np.stack, zip(*maps, strict=True)))


def _distinct(*kinds: Iterator[_Map]) -> Iterator[_Map]:
    """The kinds take turns, so that a limit leaves some of each."""
    seen = set()
    for one in itertools.chain.from_iterable(itertools.zip_longest(*kinds)):
        if one is not None and (key := b"".join(part.tobytes() for part in one)) not in seen:
            seen.add(key)
            yield one


def _identity(shapes: tuple[Shape, ...]) -> _Map:
    size = sum(map(math.prod, shapes))
    return _Map(np.arange(size, dtype=np.int32), np.ones(size, np.int8), np.zeros(size, np.float32))


def _pairs(count: int, few: int = _FEW) -> Iterator[tuple[int, int]]:
    if count <= few:
        return itertools.combinations(range(count), 2)
    return itertools.pairwise(range(min(count, _MAX_SINGLES)))


def _axes_by_size(shapes: tuple[Shape, ...]) -> Iterator[tuple[int, list[Any]]]:
    """For each short size, groups of index arrays whose first axis may hold labels."""
    leaves = split_leaves(_identity(shapes).sources, shapes)
    for size in sorted({n for shape in shapes for n in shape if 2 <= n <= _MAX_LABELS}):
        axes = [
            [np.moveaxis(leaf, axis, 0) for axis in range(leaf.ndim) if leaf.shape[axis] == size]
            for leaf in leaves
            if size in leaf.shape
        ]
        # All axes at once is how a transition matrix follows its states.
        yield size, [view for views in axes for view in views]
        for which in (0, -1):
            yield size, [views[which] for views in axes]
        for views in axes:
            yield size, views[:1]


def _swap(shapes: tuple[Shape, ...], views: list[Any], pair: tuple[int, int]) -> _Map:
    swap, there, back = _identity(shapes), list(pair), list(pair[::-1])
    for view in views:
        swap.sources[view[there]] = swap.sources[view[back]]
    return swap


def _label_swaps(shapes: tuple[Shape, ...]) -> Iterator[_Map]:
    groups = _axes_by_size(shapes)
    return _distinct((_swap(shapes, views, pair) for n, views in groups for pair in _pairs(n)))


def _flat_swaps(shapes: tuple[Shape, ...]) -> Iterator[_Map]:
    """For labels that no shape shows: swaps within blocks of the vector, then of two entries."""
    entries = _identity(shapes).sources
    for count in range(2, _FEW):
        if len(entries) % count == 0 and len(entries) <= _MAX_SINGLES:
            for view in (entries.reshape(-1, count).T, entries.reshape(count, -1)):
                yield from (_swap(shapes, [view], pair) for pair in _pairs(count))
    yield from (_swap(shapes, [entries], pair) for pair in _pairs(len(entries), 2 * _FEW))


def _flips(shapes: tuple[Shape, ...]) -> Iterator[_Map]:
    entries = _identity(shapes).sources
    leaves = [leaf for leaf in split_leaves(entries, shapes) if leaf.size]
    singles = list(entries[:_MAX_SINGLES])
    parts = itertools.chain(
        [[entries]],
        ([leaf] for leaf in leaves),
        ([leaves[i], leaves[j]] for i, j in _pairs(len(leaves))),
        ([entry] for entry in singles),
        ([view[i] for view in views] for n, views in _axes_by_size(shapes) for i in range(n)),
        ([singles[i], singles[j]] for i, j in _pairs(len(singles))),
    )
    for part in parts:
        flip = _identity(shapes)
        flip.signs[np.concatenate(list(map(np.ravel, part)))] = -1
        yield flip


def _turns(shapes: tuple[Shape, ...]) -> Iterator[_Map]:
    leaves = sorted(split_leaves(_identity(shapes).sources, shapes), key=np.size)
    for entry in np.concatenate(list(map(np.ravel, leaves)))[:_MAX_SINGLES]:
        turn = _identity(shapes)
        turn.shifts[entry] = 2 * math.pi
        yield turn
