"""Models ranked by their evidence."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from iterlap_jax._checks import is_traced
from iterlap_jax._results.member_ranking import compare_members
from iterlap_jax._results.precision import in_own_precision
from iterlap_jax._results.ranking_table import (
    ERRORS_IN_A_TIE,
    OPEN_NOTE,
    RankingTable,
    as_label,
    as_probability,
    probabilities,
)
from iterlap_jax._results.result import Fit, check_single

_TITLES = "", "log evidence", "log Bayes factor", "Bayes factor", "probability", ""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(RankingTable):
    """Models in falling order of evidence. It prints as a table, and each array has a row a model.

    A fit that failed, or whose prior is improper, comes last. It has NaN for its Bayes factor and
    its probability, and no part in those of the others.

    Attributes:
        names: The keys that were given.
        log_evidence: As in each fit.
        log_evidence_error: As in each fit.
        log_bayes_factor: Against the first model, so never above 0.
        log_bayes_factor_error: Its standard error, for independent fits.
        probability: Of each model, if all were equally likely before the data. NaN if two standard
            errors of the evidence could move it over a range of more than 0.3.
        reliable: As in each fit.
        within_error: Whether the gap to the model above is within two standard errors.
    """

    names: tuple[Any, ...]
    log_evidence: np.ndarray
    log_evidence_error: np.ndarray
    log_bayes_factor: np.ndarray
    log_bayes_factor_error: np.ndarray
    probability: np.ndarray
    reliable: np.ndarray
    within_error: np.ndarray
    _improper: tuple[tuple[str, ...], ...]
    _data_differ: bool

    def _rows(self) -> list[list[str]]:
        return [list(_TITLES), *map(self._row, range(len(self.names)))]

    def _row(self, index: int) -> list[str]:
        evidence, gap = self.log_evidence[index], self.log_bayes_factor[index]
        marks = {
            "FAILED" if np.isnan(evidence) else "NOT RELIABLE": not self.reliable[index],
            "improper prior": self._improper[index],
            f"within error of {as_label(self.names[index - 1])}": self.within_error[index],
        }
        figures = ["", "", ""]
        if not np.isnan(gap):
            with_error = f"{gap:z.3f} ± {self.log_bayes_factor_error[index]:.3f}" if index else "0"
            figures = [with_error, _exponential(gap), as_probability(self.probability[index])]
        return [
            as_label(self.names[index]),
            "" if np.isnan(evidence) else f"{evidence:.3f} ± {self.log_evidence_error[index]:.3f}",
            *figures,
            "; ".join(mark for mark, applies in marks.items() if applies),
        ]

    def _own_notes(self) -> list[str]:
        notes = []
        if not self.reliable.all():
            notes.append(
                "Do not trust this ranking until every fit is reliable: see each summary()."
            )
        if (np.isnan(self.probability) & np.isfinite(self.log_bayes_factor)).any():
            notes.append(OPEN_NOTE)
        elif self.within_error.any():
            notes.append("To tell models within error apart, raise the method's diagnostic_draws.")
        return notes


def compare(fits: Mapping[Any, Fit]) -> Any:
    """Rank models of the same data by their evidence.

    The evidence depends on the priors, however wide, and a plain density must include all its
    constants.

    Args:
        fits: One fit for each model, by name. Or for each a batch, all with the same labels.

    Returns:
        A table. Batches are compared member by member, against the first model given.

    Example:
        >>> import iterlap_jax as il
        >>> wide, narrow = (il.fit(lambda x: -x**2 / 2 / s**2, 1.0) for s in (3, 1))
        >>> il.compare({"narrow": narrow, "wide": wide}).probability.round(2)
        array([0.75, 0.25])
    """
    if not isinstance(fits, Mapping):
        raise TypeError(f"fits must be a dict of fits by name, got {type(fits).__name__}")
    if not fits:
        raise ValueError("fits must hold at least one fit")
    if is_traced(list(fits.values())):
        raise TypeError("compare needs values: call it outside jit and vmap")
    if isinstance(first := next(iter(fits.values())), Fit) and first.status.ndim:
        return compare_members(fits)
    figures = np.array([_figures(fit, name) for name, fit in fits.items()])
    counts = np.isfinite(figures[:, 0]) & [not fit._improper for fit in fits.values()]
    order = np.argsort(np.where(counts, -figures[:, 0], np.inf), kind="stable")
    names = tuple(list(fits)[index] for index in order)
    (evidence, error, reliable), counts = figures[order].T, counts[order]
    gap = np.where(counts, evidence - evidence[0], np.nan)
    gap_error = np.where(counts, np.append(0, np.hypot(error[1:], error[0])), np.nan)
    probability = np.full(len(names), np.nan)
    if counts.any():
        probability[counts] = probabilities(evidence[counts], error[counts])
    is_close = -np.diff(gap) <= ERRORS_IN_A_TIE * np.hypot(error[1:], error[:-1])
    return Comparison(
        *(names, evidence, error, gap, gap_error, probability),
        reliable=reliable > 0,
        within_error=np.append(False, is_close),
        _improper=tuple(fits[name]._improper for name in names),
        _data_differ=_data_differ(list(fits.values())),
    )


@in_own_precision
def _figures(fit: Fit, name: Any) -> list[float]:
    check_single(fit, f"fits[{name!r}]")
    return [float(fit.log_evidence), float(fit.log_evidence_error), float(fit.reliable)]


def _data_differ(fits: list[Fit]) -> bool:
    """Models may name, split and order the same observations as they like."""
    observed = [fit._record.observed for fit in fits if fit._record and fit._record.observed]
    values = [np.sort(np.concatenate(list(map(np.ravel, own.values())))) for own in observed]
    return any(
        other.shape != values[0].shape or not np.allclose(other, values[0], 1e-5, 0, True)
        for other in values[1:]
    )


def _exponential(log_value: float) -> str:
    """exp(log_value) to about two digits, however small it is."""
    if log_value > math.log(1e-3):
        return f"{math.exp(log_value):.2g}"
    exponent, fraction = divmod(log_value / math.log(10), 1)
    digits, carry = f"{10**fraction:.1e}".split("e")
    return f"{digits}e{int(exponent) + int(carry)}"
