"""How a comparison of models prints, in a terminal and in a notebook."""

import abc
import html
from typing import Any

import numpy as np

from iterlap_jax._results.summary import name_improper, wrap
from iterlap_jax._results.table import align

ERRORS_IN_A_TIE = 2
# A probability that those errors could move over a wider range than this says too little.
_WIDEST_RANGE = 0.3
OPEN_NOTE = (
    "Where the errors of the evidence leave a probability open, none is given. Raise the method's "
    "diagnostic_draws, or compare by az.loo."
)


@np.errstate(invalid="ignore")
def probabilities(log_evidence: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Give each model's probability along the last axis, or NaN where the errors leave it open."""
    is_own = np.eye(log_evidence.shape[-1], dtype=bool)
    # Each model against each other one, of which both have errors.
    gaps = log_evidence[..., None, :] - log_evidence[..., None]
    slack = np.where(is_own, 0, ERRORS_IN_A_TIE * np.hypot(error[..., None, :], error[..., None]))
    least, found, most = (
        np.exp(-np.logaddexp.reduce(x, -1)) for x in (gaps + slack, gaps, gaps - slack)
    )
    return np.where(most - least <= _WIDEST_RANGE, found, np.nan)


def as_probability(value: float) -> str:
    """Format a result of `probabilities`."""
    return "open" if np.isnan(value) else f"{value:.3f}"


class RankingTable(abc.ABC):
    """A table whose last column holds remarks, and notes under it."""

    names: tuple[Any, ...]
    _improper: tuple[tuple[str, ...], ...]
    _data_differ: bool

    @abc.abstractmethod
    def _rows(self) -> list[list[str]]:
        """The titles come first."""

    @abc.abstractmethod
    def _own_notes(self) -> list[str]: ...

    def __repr__(self) -> str:
        rows = self._rows()
        lines = align([row[:-1] for row in rows])
        table = (f"{line}   {row[-1]}".rstrip() for line, row in zip(lines, rows, strict=True))
        return "\n\n".join(["\n".join(table), *map(wrap, self._notes())])

    def _repr_html_(self) -> str:
        def line(cells: Any, tag: str) -> str:
            sides = "left", *["right"] * (len(cells) - 2), "left"
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align: {side}">{_as_text(cell)}</{tag}>'
                    for cell, side in zip(cells, sides, strict=True)
                )
            )

        titles, *rows = self._rows()
        body = "".join(line(row, "td") for row in rows)
        notes = "".join(f"<p>{_as_text(note)}</p>" for note in self._notes())
        table = f"<table><thead>{line(titles, 'th')}</thead><tbody>{body}</tbody></table>"
        # The classes keep a notebook from reading dollar signs in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def _notes(self) -> list[str]:
        notes = [
            f"The evidence of {as_label(name)} cannot compare models: {name_improper(improper)}."
            for name, improper in zip(self.names, self._improper, strict=True)
            if improper
        ]
        notes += self._own_notes()
        if self._data_differ:
            notes.append(
                "These models observe different values. The evidence compares only models of the "
                "same data, on the same scale."
            )
        return notes


def as_label(name: Any) -> str:
    """A user's name, on one line."""
    text = str(name)
    return text if text.isprintable() else repr(text)


def _as_text(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")
