"""The first tier of a batch: the default method for one chunk of members, and its findings."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from iterlap_jax._diagnosis.probes import num_bases, short_steps, unexplained_jumps
from iterlap_jax._diagnosis.rounding import data_rounding
from iterlap_jax._diagnosis.status import RUNNING
from iterlap_jax._diagnosis.verdict import is_reliable, without_search
from iterlap_jax._fitting.lockstep.densities import Chunk, Densities
from iterlap_jax._fitting.lockstep.modes import Modes
from iterlap_jax._fitting.lockstep.rounds import Passed, run_rounds
from iterlap_jax._fitting.method import with_options
from iterlap_jax._fitting.modes.waves import effort_for
from iterlap_jax._fitting.nested.anchors import of_draws
from iterlap_jax._fitting.nested.plan import Kind
from iterlap_jax._fitting.nested.whole import summarise
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.widening import narrow, widen
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import argmax, namespace
from iterlap_jax._numerics.components import Gaussians, gaussian_from_root
from iterlap_jax._numerics.loops import take_each
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import from_rows, to_rows
from iterlap_jax._results.nested import Nested
from iterlap_jax._running.choice import Names, latent_mask
from iterlap_jax._running.gathering import blank_findings
from iterlap_jax._running.inputs import Inputs
from iterlap_jax._running.precision import rounded


def fit_in_lock_step(
    chunk: Chunk, shared: Inputs, key_data: Any, widens: bool, latent: Names
) -> Iterator[tuple[Any, Findings]]:
    """Members and their findings. Those that neither pass nor are hopeless are left out.

    If it `widens`, the chunk is in float64 already and x64 is on. If that was rescaled in some
    `latent` parameters, its members come one by one, as nested fits.
    """
    stack, starts, region = chunk.stack, shared.starts, shared.region
    is_latent = latent_mask(stack.space.layout, latent)
    if latent:
        starts, region = jax.tree.map(lambda x: np.where(is_latent, 0, x), (starts, region))
    if widens:
        starts, region = widen((starts, region))
    method: Any = with_options(shared.method, shared.options)
    seed = sobol.seed_from(shared.key_data)
    modes = Modes(chunk, region, starts, sobol.derive(seed, 1))
    modes.climb_from_starts(shared.seeks_start)
    if not latent and len(lost := np.flatnonzero(modes.status != RUNNING)):
        blank = blank_findings(len(lost), chunk.layout, 1, 1)
        blank.status[:] = modes.status[lost]  # type: ignore[index]
        blank.diagnostics.num_bad_starts[:] = modes.num_bad_starts[lost]  # type: ignore[index]
        yield lost, narrow(blank) if widens else blank
    if method.num_scouts:
        options, dim = method._search_options, chunk.layout.dim
        effort = effort_for(stack.density.cost, dim, options.num_scouts, options.num_candidates)
        # A single fit hardly notices the cost of more directions than few dimensions have use for.
        modes.send_waves(
            effort._replace(num_candidates=min(effort.num_candidates, 4 * max(4, dim)))
        )

    own_seeds = sobol.seed_from(key_data.T)
    every = list(run_rounds(chunk, modes, method, sobol.derive(seed, 0), own_seeds))
    probed = np.zeros((3, chunk.size), starts.dtype)
    # Rounding in float32 can bias a fit that passes every other check.
    if every and ((shakes := stack.density.code.is_narrow) or starts.dtype == np.float32):
        parts = [(passed.members, _heaviest(passed.rows)) for passed in every]
        members, tops = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        seeds, entries = (
            sobol.derive(own_seeds[members], -2),
            3 * num_bases(starts.shape[1]) * starts.shape[1],
        )
        probed[:, members] = chunk.run(_probe, entries, members, tops, seeds, shakes=shakes)
    for passed in every:
        findings = _conclude(
            passed, modes.peak[passed.members], probed[:, passed.members], chunk.layout
        )
        if shared.cuts_search_short:
            figures = without_search(findings.diagnostics)
            findings = dataclasses.replace(findings, diagnostics=figures)
        if not latent:
            findings = rounded(findings, *passed.examined.coarseness) if widens else findings
            yield jax.tree.map(lambda x, at=findings.reliable: x[at], (passed.members, findings))
        for at in np.flatnonzero(findings.reliable) if latent else ():
            own, examined = jax.tree.map(operator.itemgetter(at), (findings, passed.examined))
            own = _as_nested(own, examined.held, latent, is_latent)
            own = rounded(own, *examined.coarseness) if widens else own
            if own.reliable:
                yield passed.members[at], own


def _as_nested(found: Findings, held: Any, latent: Names, is_latent: np.ndarray) -> Findings:
    """The mixture is of no use without the model, but the draws that judged it are."""
    (points, weights, parents), rows = held, to_rows(found.mixture)
    points = np.where(weights[:, None] > 0, points, points[weights.argmax()])
    anchors = of_draws(points, weights, parents, is_latent)
    outer = gaussian_from_root(rows.log_weight, rows.mean[:, ~is_latent], rows.scale[:, ~is_latent])
    source = Nested(from_rows(outer), anchors, latent, Kind.ANNEALING)
    return dataclasses.replace(found, mixture=from_rows(summarise(anchors, outer)), _source=source)


def _heaviest(rows: Gaussians) -> Gaussians:
    return take_each(rows, argmax(rows.log_weight))


def _conclude(passed: Passed, peak: Any, probed: Any, layout: Layout) -> Findings:
    (members, rows, examined, status, figures, history), (jumps, shift, spent) = passed, probed
    figures = figures._replace(num_evaluations=figures.num_evaluations + spent.astype(np.int32))
    figures = figures._replace(rounding_error=np.maximum(figures.rounding_error, jumps))
    error = np.hypot(
        examined.comparison.log_evidence_error, np.hypot(figures.rounding_error, shift)
    )
    blank = blank_findings(len(members), layout, 1, 1)
    assert blank._clues is not None
    return Findings(
        from_rows(rows),
        peak + examined.comparison.log_evidence,
        error,
        is_reliable(status, figures),
        status,
        figures,
        history,
        blank.batch_index,
        blank._source,
        blank._clues._replace(point=_heaviest(rows).mean, noise=jumps),
    )


def _probe(densities: Densities, members: Any, top: Gaussians, seeds: Any, *, shakes: bool) -> Any:
    """A stage: the noise of each density, its data's shift of log Z, and the evaluations spent."""
    xp, (size, dim) = namespace(members), top.mean.shape
    count = num_bases(dim)
    spread = noise.normals(noise.spawn(seeds, 2 * count), dim, top.mean.dtype) @ top.scale.mT
    bases = top.mean[:, None] + spread[:, :count]
    points = xp.concatenate(short_steps(bases, spread[:, count:]), axis=1)
    values, gradients = densities.gradients(members, points)
    parts = (x.reshape(size, 3, count, -1).swapaxes(0, 1) for x in (points, values, gradients))
    jumps, spent = unexplained_jumps(*parts), xp.full(size, 3 * count, np.int32)
    if not shakes:
        return jumps, 0 * jumps, spent

    def values_after(shake: Any, points: Any) -> Any:
        return densities.after_shake(shake).gradients(members, points)[0]

    shift, uneven, more = data_rounding(values_after, bases, values[:, :count])
    return xp.maximum(jumps, uneven), shift, spent + more
