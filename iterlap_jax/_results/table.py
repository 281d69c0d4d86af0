"""The table of a summary, from draws that may come in chunks."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from iterlap_jax._model.layout import Labels, entry_name
from iterlap_jax._results.entries import MAX_SHORT_SIZE, Entry, Role, count_entries, roles_of

# Beyond this many rows, a long deterministic site shows only its first few. Where the draws are not
# a mixture's, so does any long parameter.
_MAX_FULL_ROWS, _ROWS_OF_LONG = 100, 3
LEVELS, TITLES = (0.05, 0.5, 0.95), ("mean", "sd", "5%", "50%", "95%")
UNSURE = "sd unsure"
UNSURE_NOTE = "An unsure sd rests on rare values, and may be far off. Read the quantiles there."
# The share of the variance in the farthest hundredth of the draws: 0.08 for a Gaussian, 0.2 for an
# exponential or a t with 5 degrees of freedom, and from 0.3 up for one with 3.
_RARE_SHARE, _MOST_IN_THE_RARE = 0.01, 0.26


class Rows(NamedTuple):
    """Those of one parameter."""

    indices: list[tuple[int, ...]]
    is_cut: bool = False  # If so they are its first, and one more row stands for the rest.


def usual_rows(fit: Any) -> dict[str, Rows]:
    """For a `Fit` of which no names are asked. Offsets get none."""
    roles = {name: role for name, role in roles_of(fit).items() if role is not Role.OFFSET}
    shapes, found = fit._space.shapes, {}
    whole = fit._space.layout.names if fit.drawn_by == "mixture" else ()
    is_crowded = count_entries(fit, list(roles)) > _MAX_FULL_ROWS
    for name, role in roles.items():
        is_long = math.prod(shapes[name]) > MAX_SHORT_SIZE and name not in whole
        is_cut = is_long and (is_crowded or role is Role.BY_OBSERVATION)
        indices = itertools.islice(np.ndindex(shapes[name]), _ROWS_OF_LONG if is_cut else None)
        found[name] = Rows(list(indices), is_cut)
    return found


def rows_of(entries: list[Entry]) -> dict[str, Rows]:
    """Just these."""
    found: dict[str, Rows] = {}
    for name, index in entries:
        found.setdefault(name, Rows([])).indices.append(index)
    return found


class _Parameter:
    """The draws of the entries that are shown, and the running moments of all."""

    def __init__(self, name: str, draw: np.ndarray, shown: Rows) -> None:
        self._name, self._shown, self._dtype = name, shown, draw.dtype
        self._places = [np.ravel_multi_index(index, draw.shape) for index in shown.indices]
        self._origin, self._sums = draw.ravel().astype(float), np.zeros((2, draw.size))
        self._parts: list[np.ndarray] = []

    def add(self, draws: np.ndarray) -> None:
        values = draws.reshape(len(draws), self._origin.size).astype(float)
        self._parts.append(values[:, self._places])
        offsets = values - self._origin
        self._sums += offsets.sum(axis=0), np.einsum("ij,ij->j", offsets, offsets)

    def rows(self, labels: Labels) -> list[list[str]]:
        """The cells of each entry shown. A row of one cell stands for the rest."""
        columns = np.concatenate(self._parts).T
        rows = [
            [entry_name(self._name, index, labels), *self._cells(values), mark_of(values)]
            for index, values in zip(self._shown.indices, columns, strict=True)
        ]
        if self._shown.is_cut:
            offsets, squares = self._sums[:, len(rows) :] / columns.shape[1]
            means, sds = self._origin[len(rows) :] + offsets, np.sqrt(abs(squares - offsets**2))
            spans = (
                f"{format_figure(x.min(), sds.max())} to {format_figure(x.max(), sds.max())}"
                for x in (means, sds)
            )
            rows.append(["  and {:,} more, with means {} and sds {}".format(len(means), *spans)])
        return rows

    def _cells(self, values: np.ndarray) -> list[str]:
        mean, sd = values.mean(), values.std()
        if not jnp.issubdtype(self._dtype, np.floating):
            quantiles = np.quantile(values, LEVELS, method="inverted_cdf")
            return [format_figure(x, sd) for x in (mean, sd)] + [f"{x:.0f}" for x in quantiles]
        # Only rounding moves a constant, such as the diagonal of a correlation matrix.
        sd *= sd > 2 * jnp.finfo(self._dtype).eps * abs(mean)
        return [format_figure(x, sd) for x in (mean, sd, *np.quantile(values, LEVELS))]


def tabulate(
    chunks: Iterable[dict[str, np.ndarray]],
    shown: dict[str, Rows],
    labels: Mapping[str, Labels],
    max_rows: int | None,
) -> str:
    """Moments and quantiles."""
    parameters: dict[str, _Parameter] = {}
    with np.errstate(all="ignore"):
        for chunk in chunks:
            parameters = parameters or {
                name: _Parameter(name, np.asarray(chunk[name][0]), own)
                for name, own in shown.items()
            }
            for name, parameter in parameters.items():
                parameter.add(np.asarray(chunk[name]))
        every = [row for name, own in parameters.items() for row in own.rows(labels[name])]
    rows = [["", *TITLES, ""], *every[:max_rows]]
    lines = [line.rstrip() for line in align(rows)]
    if len(every) >= len(rows):
        lines.append(f"... and {len(every) - len(rows) + 1} more: see summary()")
    if any(row[-1] == UNSURE for row in rows):
        lines.append(UNSURE_NOTE)
    return "\n".join(lines)


def has_unsure_sd(values: np.ndarray) -> np.ndarray:
    """Tell whether a few of the draws on the last axis carry much of their variance.

    Rarer values, which were not drawn, may then carry much more.
    """
    squares = (values - values.mean(axis=-1, keepdims=True)) ** 2
    num_common = math.floor((1 - _RARE_SHARE) * values.shape[-1])
    rare = np.partition(squares, num_common, axis=-1)[..., num_common:]
    # The sd of a rare event is as sure as its chance.
    has_tail = rare.max(axis=-1) > 1.01 * rare.min(axis=-1)
    varies = np.sqrt(squares.max(axis=-1)) > 1e-5 * abs(values).max(axis=-1)
    return (rare.sum(axis=-1) > _MOST_IN_THE_RARE * squares.sum(axis=-1)) & has_tail & varies


def mark_of(values: np.ndarray) -> str:
    """Give the remark that ends the row of these draws."""
    return UNSURE if has_unsure_sd(values) else ""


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


def format_figure(value: float, sd: float) -> str:
    """`value` to the decimal place of the second digit of `sd`."""
    if not (0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(sd))
    if -5 <= decimals <= 6:
        return f"{value:z.{max(decimals, 0)}f}"
    return f"{value:.{1 + math.floor(math.log10(max(abs(value) / sd, 1)))}e}"


def count(number: Any, noun: str) -> str:
    """A number of things, in words."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"
