"""The table of a summary, from draws that may come in chunks."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from iterlap_jax._model.layout import Labels, entry_name

# Beyond this many rows, a long deterministic site shows only its first few. Where the draws are not
# a mixture's, so does any long parameter.
_MAX_FULL_ROWS = 100
_MAX_SHORT_SIZE, _ROWS_OF_LONG = 20, 3
LEVELS, TITLES = (0.05, 0.5, 0.95), ("mean", "sd", "5%", "50%", "95%")


class _Parameter:
    """The draws of its first entries, and the running moments of all."""

    def __init__(self, name: str, draw: np.ndarray, num_shown: int) -> None:
        self._name, self._shape, self._num_shown = name, draw.shape, num_shown
        self._origin, self._sums = draw.ravel().astype(float), np.zeros((2, draw.size))
        self._parts: list[np.ndarray] = []

    def add(self, draws: np.ndarray) -> None:
        values = draws.reshape(len(draws), self._origin.size).astype(float)
        self._parts.append(values[:, : self._num_shown].copy())
        offsets = values - self._origin
        self._sums += offsets.sum(axis=0), np.einsum("ij,ij->j", offsets, offsets)

    def rows(self, labels: Labels) -> list[list[str]]:
        """The cells of each entry shown. A row of one cell stands for the rest."""
        columns, rows = np.concatenate(self._parts).T, []
        for index, values in zip(np.ndindex(self._shape), columns, strict=False):
            figures = [values.mean(), values.std(), *np.quantile(values, LEVELS)]
            cells = (format_figure(x, figures[1]) for x in figures)
            rows.append([entry_name(self._name, index, labels), *cells])
        if len(rows) < self._origin.size:
            offsets, squares = self._sums[:, len(rows) :] / columns.shape[1]
            means, sds = self._origin[len(rows) :] + offsets, np.sqrt(abs(squares - offsets**2))
            spans = (
                f"{format_figure(x.min(), sds.mean())} to {format_figure(x.max(), sds.mean())}"
                for x in (means, sds)
            )
            rows.append(["  and {:,} more, with means {} and sds {}".format(len(means), *spans)])
        return rows


def tabulate(
    chunks: Iterable[dict[str, np.ndarray]],
    whole: Collection[str],
    latent: Collection[str],
    labels: Mapping[str, Labels],
    max_rows: int | None,
) -> str:
    """Moments and quantiles. Those named in `whole` are never cut short.

    If there are none, the few parameters that are neither long nor `latent` come first.
    """
    parameters: dict[str, _Parameter] = {}
    with np.errstate(all="ignore"):
        for chunk in chunks:
            parameters = parameters or _choose_rows(chunk, whole, latent)
            for name, parameter in parameters.items():
                parameter.add(np.asarray(chunk[name]))
        every = [row for name, own in parameters.items() for row in own.rows(labels[name])]
    rows = [["", *TITLES], *every[:max_rows]]
    lines = align(rows)
    if len(every) >= len(rows):
        lines.append(f"... and {len(every) - len(rows) + 1} more: see summary()")
    return "\n".join(lines)


def align(rows: list[list[str]], num_names: int = 1) -> list[str]:
    """Names to the left and figures to the right. A row of one cell may run on."""
    widths = [max(map(len, cells)) for cells in zip(*(r for r in rows if len(r) > 1), strict=True)]
    return [
        "   ".join(
            cell.ljust(width) if column < num_names else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=False))
        )
        for row in rows
    ]


def _choose_rows(
    chunk: dict[str, np.ndarray], whole: Collection[str], latent: Collection[str]
) -> dict[str, _Parameter]:
    draws = {name: np.asarray(values[0]) for name, values in chunk.items()}
    is_cut = sum(draw.size for draw in draws.values()) > _MAX_FULL_ROWS
    is_long = {
        name: draw.size > _MAX_SHORT_SIZE and name not in whole for name, draw in draws.items()
    }
    names = draws if whole else sorted(draws, key=lambda name: is_long[name] or name in latent)
    return {
        name: _Parameter(
            name, draws[name], _ROWS_OF_LONG if is_cut and is_long[name] else draws[name].size
        )
        for name in names
    }


def format_figure(value: float, sd: float) -> str:
    """`value` to the decimal place of the second digit of `sd`."""
    if not (0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    if -5 <= decimals <= 6:
        return f"{value:z.{max(decimals, 0)}f}"
    return f"{value:.{1 + math.floor(math.log10(max(abs(value) / sd, 1)))}e}"


def count(number: Any, noun: str) -> str:
    """A number of things, in words."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"
