"""Fits in words."""

import collections
import operator
import textwrap
from typing import Any

import jax
import numpy as np

from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._diagnosis.verdict import failed_checks
from iterlap_jax._model.layout import Layout
from iterlap_jax._results.causes import explain
from iterlap_jax._results.findings import Findings

_LINE_WIDTH = 88
_MAX_LISTED_MEMBERS = 20


class Text(str):
    """A string that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def describe(
    fit: Findings, method_name: str, layout: Layout, improper: tuple[str, ...], table: str
) -> str:
    """The summary of one fit. A failed one needs no `table`."""
    # On NumPy values, none of what follows compiles.
    fit = jax.device_get(fit)
    status, figures, nested = Status(int(fit.status)), fit.diagnostics, fit._nested
    if is_failure(fit.status):
        return wrap(f"{method_name} failed. {verdict(fit, layout)}")
    weights = (fit.mixture if nested is None else nested.outer).weights
    header = (
        f"{method_name}: {_count(np.count_nonzero(weights > 0), 'component')}, "
        f"{_count(figures.num_evaluations, 'evaluation')}; {status.message}.\n"
        f"log evidence {fit.log_evidence:.3f} ± {fit.log_evidence_error:.3f}, "
        f"L1 error {figures.l1_error:.3f}, relative ESS {figures.relative_ess:.2f}, "
        f"Pareto k {figures.pareto_k:.2f}"
    )
    if nested is not None:
        size = _count(sum(layout.sizes[name] for name in nested.names), "parameter")
        choice = f"Integrated out {', '.join(nested.names)} ({size}) {nested.kind.value}."
        header += "\n" + wrap(choice)
    if improper:
        header += "\n" + wrap(f"The evidence cannot compare models: {name_improper(improper)}.")
    return f"{header}\n\n{table}\n\n{wrap(verdict(fit, layout))}"


def name_improper(names: tuple[str, ...]) -> str:
    """Why an evidence is known only up to a factor."""
    return f"the prior of {', '.join(names)} is improper or not normalised"


def verdict(fit: Findings, layout: Layout) -> str:
    """Whether one fit is reliable; if not, the likeliest cause, what to try, and the checks."""
    fit = jax.device_get(fit)
    status, figures = fit.status, fit.diagnostics
    failed = [] if is_failure(status) else failed_checks(figures)
    text = "Reliable: the fit passed every check."
    if failed or is_failure(status):
        text = f"NOT RELIABLE: {explain(fit, layout)}{_name_latent(fit)}"
    if failed and not np.isnan(figures.l1_error):
        complaints = (check.complaint.format(**figures._asdict()) for check in failed)
        text += f" Failed checks: {'; '.join(complaints)}."
    if figures.num_bad_starts and not is_failure(status):
        text += f" Skipped {_count(figures.num_bad_starts, 'start')} without a finite log density."
    return text


def _name_latent(fit: Findings) -> str:
    return "" if fit._nested is None else f" Integrated out: {', '.join(fit._nested.names)}."


def describe_batch(fit: Findings, method_name: str, layout: Layout) -> str:
    """How many fits of a batch are reliable, and which are not, by cause."""
    reliable, rows = jax.device_get((fit.reliable, fit.batch_index))
    if not reliable.all():
        fit = jax.device_get(fit)
    # Only `fit_batch` numbers its members.
    numbered = reliable.ndim == 1 and rows.any()
    members = collections.defaultdict(list)
    for index in map(tuple, np.argwhere(~reliable).tolist()):
        own = jax.tree.map(operator.itemgetter(index), fit)
        label = rows[index] if numbered else index[0] if len(index) == 1 else index
        members[explain(own, layout)].append(str(label))
    lines = [f"{method_name}: {reliable.sum():,} of {_count(reliable.size, 'fit')} reliable."]
    lines[0] += _name_latent(fit)
    for cause, labels in members.items():
        more = ", ..." if len(labels) > _MAX_LISTED_MEMBERS else ""
        listed = ", ".join(labels[:_MAX_LISTED_MEMBERS]) + more
        lines.append(wrap(f"NOT RELIABLE, {_count(len(labels), 'member')} ({listed}): {cause}"))
    if members:
        lines.append("`fit.reliable` has a flag for each member; `fit[i].summary()` has details.")
    return "\n".join(lines)


def _count(number: Any, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def wrap(text: str) -> str:
    """A paragraph for a terminal."""
    return textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False)
