"""The labels of a batch's members."""

import dataclasses
import functools
import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Membership:
    """Both are by `batch_index`, so they serve any part of the batch."""

    labels: tuple[Hashable, ...] | None = None  # None if the members are only numbered.
    errors: tuple[tuple[int, str], ...] = ()  # What the model raised, for those with bad data.

    def __hash__(self) -> int:
        return hash(self.errors)

    def labels_at(self, rows: np.ndarray) -> list[Any]:
        """For a vector of `batch_index`."""
        if self.labels is not None:
            return [self.labels[row] for row in rows]
        # `vmap` does not number its members.
        return rows.tolist() if rows.any() else list(range(len(rows)))

    @functools.cached_property
    def _rows(self) -> dict[Any, int]:
        return {label: row for row, label in enumerate(self.labels or ())}

    @functools.cached_property
    def _has_numbers(self) -> bool:
        return any(isinstance(label, numbers.Number | np.bool_) for label in self._rows)

    def position_of(self, index: Any, rows: np.ndarray) -> Any:
        """An index into arrays, for a label or a list of them. Any other `index` is one already."""
        if isinstance(index, list):
            return np.array([self.position_of(item, rows) for item in index] or np.zeros(0, int))
        if self.labels is None or isinstance(index, slice) or not isinstance(index, Hashable):
            return index
        # Among numbered labels, a number that is missing must not quietly mean a position.
        if isinstance(index, numbers.Integral | np.bool_) and not self._has_numbers:
            return index
        if not len(found := np.flatnonzero(rows == self._rows.get(index, -1))):
            first = ", ".join(map(repr, self.labels_at(rows[:3])))
            raise KeyError(f"no member has the label {index!r}; they start with {first}")
        return int(found[0])

    def of(self, rows: np.ndarray) -> "Membership":
        """Forget all but these rows. The places of the others hold None."""
        kept = set(rows.ravel().tolist())
        errors = tuple(pair for pair in self.errors if pair[0] in kept)
        if self.labels is None:
            return Membership(None, errors)
        labels = tuple(label if row in kept else None for row, label in enumerate(self.labels))
        return Membership(labels[: max(kept, default=-1) + 1], errors)

    @classmethod
    def from_stored(cls, header: dict[str, Any]) -> "Membership":
        """Read it from a file's header. The labels of a file with a model are among that."""
        return cls(_from_json(header.get("labels")), _from_json(header.get("errors", [])))


def _from_json(item: Any) -> Any:
    return tuple(map(_from_json, item)) if isinstance(item, list) else item
