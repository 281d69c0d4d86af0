"""Models compared by their evidence, for each member of a batch."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from iterlap_jax._checks import require
from iterlap_jax._results.precision import in_own_precision
from iterlap_jax._results.ranking_table import (
    OPEN_NOTE,
    RankingTable,
    as_label,
    as_probability,
    probabilities,
)
from iterlap_jax._results.result import Fit
from iterlap_jax._results.table import count

_MAX_ROWS = 50


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MemberComparison(RankingTable):
    """Each array has a row for each member, and a column for each model in the order given.

    A fit that failed, or whose prior is improper, has NaN for its Bayes factor and its probability.

    Attributes:
        labels: Of the members.
        names: Of the models.
        log_evidence: As in each fit.
        log_evidence_error: As in each fit.
        log_bayes_factor: Against the first model given, so positive where another is favoured.
        log_bayes_factor_error: Its standard error, for independent fits.
        probability: Of each model, if all were equally likely before the data. NaN if any fails,
            or if the errors of the evidence leave it open.
        reliable: As in each fit.
    """

    labels: tuple[Any, ...]
    names: tuple[Any, ...]
    log_evidence: np.ndarray
    log_evidence_error: np.ndarray
    log_bayes_factor: np.ndarray
    log_bayes_factor_error: np.ndarray
    probability: np.ndarray
    reliable: np.ndarray
    _improper: tuple[tuple[str, ...], ...]
    _data_differ: bool

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each member and model."""
        pandas = require("pandas", "pandas")
        levels = [pandas.Index(list(x), tupleize_cols=False) for x in (self.labels, self.names)]
        places = np.indices(self.reliable.shape).reshape(2, -1)
        columns = [level[at] for level, at in zip(levels, places, strict=True)]
        index = pandas.MultiIndex.from_arrays(columns, names=["member", "model"])
        arrays = {name: x.ravel() for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return pandas.DataFrame(arrays, index)

    def _rows(self) -> list[list[str]]:
        first, *others = map(as_label, self.names)
        titles = ["", *(f"log BF, {name} : {first}" for name in others), "best", "probability", ""]
        return [titles, *map(self._row, range(min(len(self.labels), _MAX_ROWS)))]

    def _row(self, at: int) -> list[str]:
        gaps = zip(self.log_bayes_factor[at, 1:], self.log_bayes_factor_error[at, 1:], strict=True)
        cells = ["" if np.isnan(gap) else f"{gap:z.3f} ± {error:.3f}" for gap, error in gaps]
        chances, best = self.probability[at], ["", ""]
        ranked = np.where([not own for own in self._improper], self.log_evidence[at], -np.inf)
        if np.isfinite(ranked.max()):
            best = [as_label(self.names[ranked.argmax()]), as_probability(chances[ranked.argmax()])]
        mark = "FAILED" if np.isnan(self.log_evidence[at]).any() else "NOT RELIABLE"
        return [as_label(self.labels[at]), *cells, *best, "" if self.reliable[at].all() else mark]

    def _own_notes(self) -> list[str]:
        notes, num_doubtful = [], (~self.reliable.all(axis=1)).sum()
        if len(self.labels) > _MAX_ROWS:
            notes.append(f"... and {len(self.labels) - _MAX_ROWS:,} more: see to_dataframe()")
        is_proper = [not own for own in self._improper]
        has_all = np.isfinite(self.log_evidence[:, is_proper]).all(axis=1)
        if np.isnan(self.probability[has_all][:, is_proper]).any():
            notes.append(OPEN_NOTE)
        if num_doubtful:
            notes.append(
                f"Do not trust the {count(num_doubtful, 'member')} with an unreliable fit."
            )
        return notes


def compare_members(fits: Mapping[Any, Fit]) -> MemberComparison:
    """Of batches with the same labels, in any order."""
    (first_name, first), columns = next(iter(fits.items())), []
    for name, fit in fits.items():
        if not isinstance(fit, Fit) or fit.status.ndim != 1:
            raise ValueError(
                f"fits[{name!r}] must be a batch with one axis, like fits[{first_name!r}]"
            )
        places = {label: at for at, label in enumerate(fit.labels)}
        if odd := set(places) ^ set(first.labels):
            raise ValueError(
                f"fits[{name!r}] and fits[{first_name!r}] must have the same members, but only one "
                f"has {min(map(repr, odd))}"
            )
        figures = np.array([fit.log_evidence, fit.log_evidence_error, fit.reliable], float)
        columns.append(figures[:, [places[label] for label in first.labels]])
    evidence, error, reliable = np.stack(columns, axis=2)
    is_proper = np.array([not fit._improper for fit in fits.values()])
    usable = np.where(is_proper, evidence, np.nan)
    gap = usable - usable[:, :1]
    gap_error = np.where(np.arange(len(fits)) > 0, np.hypot(error, error[:, :1]), 0) + 0 * gap
    probability = np.full_like(gap, np.nan)
    if is_proper.any():
        probability[:, is_proper] = probabilities(usable[:, is_proper], error[:, is_proper])
    return MemberComparison(
        *(first.labels, tuple(fits), evidence, error, gap, gap_error, probability),
        reliable=reliable > 0,
        _improper=tuple(fit._improper for fit in fits.values()),
        _data_differ=_data_differ(list(fits.values())),
    )


@in_own_precision
def _totals(fits: Fit) -> Any:
    return fits._space.observed_totals()


def _data_differ(fits: list[Fit]) -> bool:
    """By the count, the sum and the sum of squares of what each member observes."""
    found = [(fit, _totals(fit)) for fit in fits]
    totals = [dict(zip(fit.labels, own, strict=True)) for fit, own in found if own is not None]
    tables = np.array([[own[label] for label in fits[0].labels] for own in totals])
    # A member whose data made a model raise has no observations there.
    failed = {
        x
        for fit in fits
        for x, z in zip(fit.labels, np.asarray(fit.log_evidence), strict=True)
        if np.isnan(z)
    }
    differs = abs(tables - tables[:1]) > 1e-4 * (1 + abs(tables))
    return bool(totals) and bool(
        differs[:, [label not in failed for label in fits[0].labels]].any()
    )
