"""The combinations of discrete values that a sum must visit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from iterlap_jax._unstable.links import FIRST, Links

MAX_COMBINATIONS, MAX_TERMS = 100_000, 30_000_000


class Range(NamedTuple):
    """For each entry of a variable, its least value and how many values it has."""

    low: np.ndarray
    width: np.ndarray


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Entries in independent blocks, whose combinations can all be visited at once.

    A block's combinations are numbered, and its entries are the digits of that number.
    """

    ranges: dict[str, Range]
    block: np.ndarray  # Of each entry of all variables in turn.
    log_sizes: np.ndarray  # Of each block's number of combinations.

    @property
    def sizes(self) -> np.ndarray:
        """Each block's number of combinations."""
        return np.rint(np.exp(self.log_sizes)).astype(np.int32)

    def values(self, numbers: Any) -> dict[str, Any]:
        """The variables' values at `numbers[..., block]`, in NumPy or JAX."""
        logs, order = _log_counts(self.ranges), np.argsort(self.block, stable=True)
        before = np.empty(len(logs))
        before[order] = np.cumsum(logs[order]) - logs[order]
        before -= (np.cumsum(self.log_sizes) - self.log_sizes)[self.block]
        strides, found, end = np.rint(np.exp(before)).astype(np.int32), {}, 0
        for name, (low, width) in self.ranges.items():
            own = slice(end, end := end + low.size)
            digits = (numbers[..., self.block[own]] // strides[own]).reshape(
                *numbers.shape[:-1], *low.shape
            )
            found[name] = (low + digits % width.astype(np.int32)).astype(low.dtype)
        return found

    def all_values(self) -> dict[str, np.ndarray]:
        """On a leading axis. A block with fewer combinations than another starts again."""
        numbers = np.arange(self.sizes.max(), dtype=np.int32)
        return self.values(np.broadcast_to(numbers[:, None], (len(numbers), len(self.log_sizes))))


def _log_counts(ranges: dict[str, Range]) -> np.ndarray:
    return np.log(np.concatenate([[], *(own.width.ravel() for own in ranges.values())]))


def _blocks(ranges: dict[str, Range], block: np.ndarray) -> Blocks:
    return Blocks(ranges, block, np.bincount(block, _log_counts(ranges), minlength=1))


class Plan(NamedTuple):
    """Given the `shared` variables, the blocks of the others are independent."""

    shared: Blocks  # One block.
    separate: Blocks
    owners: list[np.ndarray]  # For each entry of each term, the block that it depends on, or -1.

    @property
    def log_combinations(self) -> float:
        """How often the density is evaluated for one sum."""
        return self.shared.log_sizes.max() + self.separate.log_sizes.max()


def numbered(shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """Labels for `Links` that tell all entries apart."""
    ends = FIRST + np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int)
    return {
        name: np.arange(end - math.prod(shape), end).reshape(shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def best_plan(ranges: dict[str, Range], find_links: Callable[[dict[str, Any]], Links]) -> Plan:
    """That with the fewest combinations. The variables with the fewest entries may be shared."""
    names = sorted(ranges, key=lambda name: ranges[name].low.size)
    # Each variable that is shared at least doubles the work.
    most = max(1, min(len(names), MAX_COMBINATIONS.bit_length()))
    plans = [_plan(ranges, names[:count], find_links) for count in range(most)]
    return min(plans, key=lambda plan: round(plan.log_combinations, 9))


def _plan(ranges: dict[str, Range], shared: list[str], find_links: Any) -> Plan:
    together = {name: ranges[name] for name in shared}
    apart = {name: own for name, own in ranges.items() if name not in shared}
    links = find_links(numbered({name: own.low.shape for name, own in apart.items()}))
    size = len(_log_counts(apart))
    graph = sparse.coo_array((np.ones(links.pairs.shape[1]), links.pairs - FIRST), (size, size))
    block = sparse.csgraph.connected_components(graph, directed=False)[1]
    by_label = np.concatenate([np.full(FIRST, -1), block])
    return Plan(
        _blocks(together, np.zeros(len(_log_counts(together)), int)),
        _blocks(apart, block),
        [by_label[labels] for labels in links.labels],
    )
