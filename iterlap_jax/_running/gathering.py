"""The findings of a batch, filled in as its members finish."""

import dataclasses
from typing import Any

import jax
import numpy as np

from iterlap_jax._diagnosis.clues import Clues
from iterlap_jax._diagnosis.status import RUNNING
from iterlap_jax._diagnosis.verdict import Diagnostics
from iterlap_jax._fitting.outcome import empty_history
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.stack import for_each
from iterlap_jax._numerics.arrays import aligned_empty
from iterlap_jax._numerics.components import heaviest, normalise, spare_rows
from iterlap_jax._results.by_member import Alone, ByMember, Table
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import GaussianMixture, from_rows, to_rows
from iterlap_jax._results.nested import NoMixture
from iterlap_jax._results.source import FromMixture


def blank_findings(size: int, layout: Layout, capacity: int, max_rounds: int) -> Findings:
    """Of members that have not been fitted. With no `capacity` they have no mixture."""
    zeros: Any = layout.origin
    unknown, count, flag = np.asarray(np.nan, layout.dtype), np.int32(0), np.bool_(False)
    counts = dict.fromkeys(
        ("num_evaluations", "num_modes", "num_bad_starts", "num_divergences"), count
    )
    figures: Any = dict.fromkeys(Diagnostics._fields, unknown) | counts
    figures |= {"modes_exhausted": flag, "modes_searched": flag}
    rows = spare_rows(capacity, zeros)
    flags = dict.fromkeys(
        ("has_nan_gradient", "is_ignored", "is_scale", "has_collapsed"), zeros > 0
    )
    clues: Any = dict.fromkeys(Clues._fields, zeros) | flags
    clues |= {"modes": rows.mean, "heights": rows.log_weight, "top_scale": np.diag(zeros + 1)}
    clues |= {"outside": zeros[0], "noise": zeros[0], "in_float32": np.bool_(zeros.itemsize == 4)}
    one: list[Any] = [
        from_rows(rows._replace(mean=rows.mean * unknown)) if capacity else NoMixture()
    ]
    one += [unknown, unknown, flag, np.int32(RUNNING), Diagnostics(**figures)]
    one += [
        empty_history(max_rounds, zeros),
        count,
        FromMixture(),
        Clues(**clues) if capacity else None,
    ]
    return jax.tree.map(_copied, for_each(Findings(*one), size))


def _copied(values: np.ndarray) -> np.ndarray:
    copy = aligned_empty(values.shape, values.dtype)
    copy[...] = values
    return copy


class Gathered:
    """NumPy arrays with a row for each member. Threads may write to different rows."""

    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self._apart: dict[int, Alone] = {}

    def put(self, rows: Any, part: Findings) -> None:
        """Members that are still blank. Their arrays may have less room than the batch's."""
        for name in _shared_fields(self.findings, part):
            jax.tree.map(
                lambda *pair: _write(*pair, rows), *(vars(x)[name] for x in (self.findings, part))
            )
        if isinstance(mixture := self.findings.mixture, GaussianMixture):
            # NaN marks a member without a fit, so spare rows must not hold it.
            has_fit = np.isfinite(part.log_evidence)
            mixture.means[rows[has_fit], part.mixture.weights.shape[1] :] = 0  # type: ignore[index]

    def put_one(self, row: int, alone: Alone) -> None:
        """A member that was fitted on its own. What the arrays cannot hold is kept apart."""
        found, held = alone.findings, jax.tree.map(lambda leaf: leaf[row, ...], self.findings)
        found = dataclasses.replace(found, batch_index=held.batch_index.copy())
        if not alone.tried and _types(found) == _types(held):
            jax.tree.map(np.copyto, held, found)
            return
        self._apart[row] = alone._replace(findings=found)
        if isinstance(held.mixture, GaussianMixture):
            capacity = len(held.mixture.weights)
            with np.errstate(all="ignore"):
                rows = normalise(heaviest(to_rows(found.mixture), capacity, capacity).rows)
            found = dataclasses.replace(found, mixture=from_rows(rows))
        for leaf, blank in zip(held.history, empty_history(1, held.log_evidence), strict=True):
            leaf[...] = blank
        for name in set(_shared_fields(held, found)) - {"_clues"}:
            jax.tree.map(_write, vars(held)[name], vars(found)[name])

    def member(self, row: int) -> Findings:
        """Give the findings of one member, as a single fit would have them."""
        if row in self._apart:
            return self._apart[row].findings
        return jax.tree.map(lambda leaf: leaf[row], self.findings)

    def finished(self) -> Findings:
        """Of the whole batch."""
        if not self._apart:
            return self.findings
        rows, places = sorted(self._apart), np.full(len(self.findings.status), -1, np.int32)
        places[rows] = np.arange(len(rows))
        table = Table(tuple(self._apart[row] for row in rows))
        return dataclasses.replace(
            self.findings, _source=ByMember(self.findings._source, places, table)
        )


def _shared_fields(held: Findings, part: Findings) -> list[str]:
    names = (name for name in vars(part) if name not in ("batch_index", "_source"))
    return [name for name in names if jax.tree.leaves(vars(held)[name])]


def _types(tree: Any) -> Any:
    return jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree)))


def _write(whole: Any, part: Any, *rows: Any) -> None:
    """As much of `part` as fits, from the front of each further axis."""
    sizes = map(min, whole.shape[len(rows) :], np.shape(part)[len(rows) :])
    front: Any = tuple(map(slice, sizes))
    whole[*rows, *front] = np.asarray(part)[..., *front]
