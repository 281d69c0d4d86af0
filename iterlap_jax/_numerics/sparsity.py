"""Find where a large symmetric matrix is not zero from products with it, and order its rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Takes vectors on a leading axis, and returns the matrix times each.
Multiply = Callable[[np.ndarray], np.ndarray]

MAX_BORDER = 500
MAX_BLOCK = 500
# Up to this size every column is read on its own.
_MAX_FULL_PROBE = 512
_CENSUS_COLOURS = 128
_BRANCHING = 4
_NUM_CONFIRMATIONS = 3
_PROBES_AT_ONCE = 32


class Arrangement(NamedTuple):
    """An order in which the matrix is equal blocks, alone or in a chain, and a dense border."""

    slots: np.ndarray  # [count, k]: the row at each place of each block, or -1 for padding.
    border: np.ndarray
    is_chain: bool
    pattern: sparse.csr_array | None  # Among the slots. None means that the one block is full.


def dense_arrangement(size: int) -> Arrangement:
    """One block, which assumes nothing."""
    return Arrangement(np.arange(size)[None], np.zeros(0, int), False, None)


def find_arrangement(multiply: Multiply, size: int) -> Arrangement | None:
    """The cheapest arrangement of the matrix, or None if it is too dense for any."""
    random = np.random.default_rng(0)
    if _is_diagonal(multiply, size, random):
        return _arrange(sparse.eye_array(size, dtype=bool, format="csr"), np.zeros(size, bool))
    if size <= _MAX_FULL_PROBE:
        hits = _probe(multiply, np.arange(size), size, random)
        return _cheapest(sparse.csr_array(hits), np.zeros(size, bool))
    # Set the fullest rows aside first: they alone can crowd all others, as items do subjects.
    filled = _filled_share(multiply, np.zeros(size, bool), _CENSUS_COLOURS, random)
    fullest = filled >= max(0.15, np.sort(filled)[-MAX_BORDER - 1] + 0.1)
    for num_colours, limit in ((16, fullest.sum()), (_CENSUS_COLOURS, MAX_BORDER)):
        crowded = fullest | (_filled_share(multiply, fullest, num_colours, random) > 0.5)
        if crowded.sum() <= limit:
            pattern = _bisect(multiply, crowded, num_colours, random)
            if pattern is not None:
                return _cheapest(pattern, crowded)
    return None


def _is_diagonal(multiply: Multiply, size: int, random: np.random.Generator) -> bool:
    # A random split shows a link half of the time.
    sides = random.random((24, size)) < 0.5
    return not multiply(sides * random.uniform(1, 2, size))[~sides].any()


def _probe(
    multiply: Multiply, colours: np.ndarray, num_colours: int, random: np.random.Generator
) -> np.ndarray:
    """`[colour, row]`: whether the row has an entry in any column of that colour."""
    # Unequal weights keep entries from cancelling.
    weights, every = random.uniform(1, 2, len(colours)), np.arange(num_colours)[:, None]
    parts = np.array_split(every, -(-num_colours // _PROBES_AT_ONCE))
    return np.concatenate([multiply(weights * (colours == part)) != 0 for part in parts])


def _filled_share(
    multiply: Multiply, left_out: np.ndarray, num_colours: int, random: np.random.Generator
) -> np.ndarray:
    """The share of random groups of columns in which each row has an entry."""
    colours = np.where(left_out, -1, random.permutation(len(left_out)) % num_colours)
    return _probe(multiply, colours, num_colours, random).mean(axis=0)


def _bisect(
    multiply: Multiply, crowded: np.ndarray, num_colours: int, random: np.random.Generator
) -> sparse.csr_array | None:
    """The pattern among the rows that are not `crowded`, by group testing.

    Each row keeps the ranges of columns in which it may have entries. A round splits the ranges,
    colours them at random, and drops those whose colour leaves the row at zero.
    """
    size = len(crowded)
    rows = np.flatnonzero(~crowded)
    ranges, span, confirmed = np.zeros_like(rows), 1, 0
    while span < size:
        span *= _BRANCHING
    while confirmed < _NUM_CONFIRMATIONS:
        if span > 1:
            span, rows = span // _BRANCHING, np.repeat(rows, _BRANCHING)
            ranges = (_BRANCHING * ranges[:, None] + np.arange(_BRANCHING)).ravel()
            rows, ranges = rows[ranges * span < size], ranges[ranges * span < size]
        palette = random.permutation(-(-size // span)) % num_colours
        colours = np.where(crowded, -1, palette[np.arange(size) // span])
        kept = _probe(multiply, colours, num_colours, random)[palette[ranges], rows]
        rows, ranges = rows[kept], ranges[kept]
        confirmed = confirmed + 1 if span == 1 and kept.all() else 0
        if len(rows) > num_colours * size:
            return None
    pattern = sparse.csr_array((np.ones(len(rows), bool), (rows, ranges)), (size, size))
    # A false entry is seldom false from both sides.
    return sparse.csr_array(pattern.multiply(pattern.T))


def _cheapest(pattern: sparse.csr_array, crowded: np.ndarray) -> Arrangement | None:
    """Try borders made of the rows with the most entries."""
    size = len(crowded)
    pattern = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size, dtype=bool))
    degrees = np.where(crowded, size + 1, np.diff(pattern.indptr))
    limits = [n for n in np.unique(degrees[~crowded]) if (degrees > n).sum() <= MAX_BORDER]
    if not limits:
        return None
    spaced = np.unique(np.geomspace(1, len(limits), 12).round().astype(int))
    options = [_arrange(pattern, degrees > limits[rank - 1]) for rank in spaced]
    options = [option for option in options if option.slots.shape[1] <= MAX_BLOCK]
    return min(options, key=_cost, default=None)


def _cost(arrangement: Arrangement) -> float:
    """Roughly the time of one factorisation with its products, in units of one product."""
    assert arrangement.pattern is not None
    width = arrangement.slots.shape[1] * (2 if arrangement.is_chain else 1)
    num_border = len(arrangement.border)
    num_products = np.diff(arrangement.pattern.indptr).max() + num_border
    return float(num_products + 0.1 * width + 0.01 * (width + num_border) ** 2)


def _arrange(pattern: sparse.csr_array, in_border: np.ndarray) -> Arrangement:
    inner = np.flatnonzero(~in_border)
    pattern = pattern[inner][:, inner]
    count, labels = csgraph.connected_components(pattern, directed=False)
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    links = pattern[order][:, order].tocoo()
    bandwidth, sizes = int(abs(links.row - links.col).max()), np.bincount(labels)
    is_chain = sizes.max() > max(3, 2 * bandwidth) or count * sizes.max() > 4 * len(inner)
    if is_chain:
        width, places = bandwidth, np.argsort(order)
    else:
        width, grouped = int(sizes.max()), np.argsort(labels, stable=True)
        ranks = np.argsort(grouped) - (np.cumsum(sizes) - sizes)[labels]
        places = labels * width + ranks
    slots = np.full((places.max() // width + 1) * width, -1)
    slots[places] = inner
    entries = pattern.tocoo()
    placed = sparse.csr_array(
        (entries.data, (places[entries.row], places[entries.col])), (len(slots), len(slots))
    )
    placed = sparse.csr_array(placed + sparse.eye_array(len(slots), dtype=bool))
    return Arrangement(slots.reshape(-1, width), np.flatnonzero(in_border), bool(is_chain), placed)


def colour_columns(arrangement: Arrangement) -> np.ndarray:
    """A colour for each slot, such that no row has two entries of one colour."""
    count, width = arrangement.slots.shape
    if not arrangement.is_chain and (width <= 3 or arrangement.pattern is None):
        return np.tile(np.arange(width), count)
    assert arrangement.pattern is not None
    clashes = arrangement.pattern @ arrangement.pattern
    starts, neighbours = clashes.indptr.tolist(), clashes.indices.tolist()
    colours = [-1] * (count * width)
    for column in range(len(colours)):
        taken = {colours[other] for other in neighbours[starts[column] : starts[column + 1]]}
        colours[column] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(colours)
