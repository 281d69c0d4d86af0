"""Fits in words."""

import collections
import math
import textwrap
from typing import Any

import jax
import numpy as np

from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._diagnosis.verdict import MAX_NAN_MASS, USABLE_ERROR, failed_checks
from iterlap_jax._model.layout import Layout, on_one_line
from iterlap_jax._results.advice import Circumstances
from iterlap_jax._results.by_member import member_of
from iterlap_jax._results.causes import explain
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.membership import Membership
from iterlap_jax._results.table import count

_LINE_WIDTH = 88
_ROUGH_EVIDENCE, _FEWEST_DRAWS = 1.0, 3
_MAX_LISTED_MEMBERS = 20
_NO_SEARCH = "The search for other modes was not run in full: give `starts` if you expect any."
_NAN_IS_ZERO = "That counts as zero density, so unless it marks an edge, mass has been cut off."


class Text(str):
    """A string that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def describe(
    fit: Findings,
    method_name: str,
    layout: Layout,
    improper: tuple[str, ...],
    tried: tuple[str, ...],
    call: Circumstances,
    table: str,
) -> str:
    """The summary of one fit. It needs a `table` only if it `has_estimates`."""
    # On NumPy values, none of what follows compiles.
    fit = jax.device_get(fit)
    others = f"Also tried: {'; '.join(tried)}. " if tried else ""
    if is_failure(fit.status):
        failed = "Chains" if fit._by_chains else method_name
        return wrap(f"{others}{failed} failed. {verdict(fit, layout, call)}")
    lines = _headline(fit, method_name)
    drawn_by = fit._source.describe(layout) or ("Drawn from the mixture." if tried else "")
    if drawn_by:
        lines.append(wrap(others + drawn_by))
    if fit.reliable and not fit.log_evidence_error <= _ROUGH_EVIDENCE:
        lines.append(
            "The evidence is rough: raise the method's diagnostic_draws to compare models."
        )
    if improper:
        lines.append(wrap(f"The evidence cannot compare models: {name_improper(improper)}."))
    parts = "\n".join(lines), table, wrap(verdict(fit, layout, call))
    return "\n\n".join(filter(None, parts))


def has_estimates(fit: Findings) -> Any:
    """Whether its draws say anything. Those of a collapsed fit would only look precise."""
    status, figures = jax.device_get((fit.status, fit.diagnostics))
    is_near = (figures.l1_error < USABLE_ERROR) & (figures.ess > _FEWEST_DRAWS)
    return ~is_failure(status) & (is_near | (fit._source.drawn_by_each(status.shape) == "chains"))


def _headline(fit: Findings, method_name: str) -> list[str]:
    figures, status = fit.diagnostics, Status(int(fit.status))
    work = count(figures.num_evaluations, "evaluation")
    evidence = f"log evidence {fit.log_evidence:.3f} ± {fit.log_evidence_error:.3f}"
    if fit._by_chains:
        ending = "more draws had stopped helping" if status is Status.STALLED else status.message
        return [
            f"Chains: {work}; {ending}.",
            f"{evidence}, ESS {figures.ess:,.0f}, R-hat {figures.r_hat:.3f}, "
            f"{count(figures.num_divergences, 'divergence')}",
        ]
    size = count(np.count_nonzero(fit._source.fitted(fit.mixture).weights > 0), "component")
    return [
        f"{method_name}: {size}, {work}; {status.message}.",
        f"{evidence}, L1 error {figures.l1_error:.3f}, relative ESS {figures.relative_ess:.2f}, "
        f"Pareto k {figures.pareto_k:.2f}",
    ]


def name_improper(names: tuple[str, ...]) -> str:
    """Why an evidence is known only up to a factor."""
    return f"the prior of {', '.join(names)} is improper or not normalised"


def verdict(fit: Findings, layout: Layout, call: Circumstances) -> str:
    """Whether one fit is reliable; if not, the likeliest cause, what to try, and the checks."""
    fit = jax.device_get(fit)
    status, figures = fit.status, fit.diagnostics
    # A file keeps the verdict of the release that wrote it.
    failed = [] if fit.reliable or is_failure(status) else failed_checks(figures, fit._by_chains)
    text = "Reliable: the fit passed every check."
    if not figures.modes_searched:
        text = "Reliable: the fit passed every check that was made."
    if failed or is_failure(status):
        text = f"NOT RELIABLE: {explain(fit, layout, call)}{_name_latent(fit)}"
    if failed and not math.isnan(figures.ess if fit._by_chains else figures.l1_error):
        complaints = (check.complaint.format(**figures._asdict()) for check in failed)
        text += f" Failed checks: {'; '.join(complaints)}."
    if figures.num_bad_starts and not is_failure(status):
        text += f" Skipped {count(figures.num_bad_starts, 'start')} without a finite log density."
    if not (figures.modes_searched or is_failure(status)):
        text += f" {_NO_SEARCH}"
    if figures.nan_mass > MAX_NAN_MASS:
        share = f"{figures.nan_mass:.1%}"
        text += f" The log density is NaN at {share} of the proposed draws. {_NAN_IS_ZERO}"
    return text


def _name_latent(fit: Findings) -> str:
    return f" Integrated out: {', '.join(fit._source.latent)}." if fit._source.latent else ""


def describe_batch(
    fit: Findings, method_name: str, layout: Layout, call: Circumstances, known: Membership
) -> str:
    """How many fits of a batch are reliable, and which are not, by cause."""
    reliable, rows = map(np.asarray, (fit.reliable, fit.batch_index))
    if not reliable.all():
        fit = jax.device_get(fit)
    labels = known.labels_at(rows) if reliable.ndim == 1 else None
    members, errors = collections.defaultdict(list), dict(known.errors)
    for index in map(tuple, np.argwhere(~reliable).tolist()):
        cause = explain(member_of(fit, index).findings, layout, call)
        cause = f"{cause} {errors.get(int(rows[index]), '')}".rstrip()
        members[cause].append(on_one_line(str(index if labels is None else labels[index[0]])))
    lines = [f"{method_name}: {reliable.sum():,} of {count(reliable.size, 'fit')} reliable."]
    lines[0] += _name_latent(fit)
    if num_by_chains := np.sum(fit._source.drawn_by_each(reliable.shape) == "chains"):
        lines[0] += f" Chains drew {num_by_chains:,}."
    for cause, labels in list(members.items())[:_MAX_LISTED_MEMBERS]:
        more = ", ..." if len(labels) > _MAX_LISTED_MEMBERS else ""
        listed = ", ".join(labels[:_MAX_LISTED_MEMBERS]) + more
        lines.append(wrap(f"NOT RELIABLE, {count(len(labels), 'member')} ({listed}): {cause}"))
    figures = jax.device_get(fit.diagnostics)
    if num_unsearched := np.sum(reliable & ~figures.modes_searched):
        lines.append(wrap(f"For {count(num_unsearched, 'reliable member')}: {_NO_SEARCH}"))
    if num_cut := np.sum(reliable & (figures.nan_mass > MAX_NAN_MASS)):
        cut = count(num_cut, "reliable member")
        lines.append(wrap(f"For {cut}, the log density is NaN within the mass. {_NAN_IS_ZERO}"))
    if members:
        lines.append("`fit.reliable` has a flag for each member; `fit[i].summary()` has details.")
    return "\n".join(lines)


def wrap(text: str) -> str:
    """A paragraph for a terminal."""
    return textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False)
