"""Without x64, a call outside any transformation computes in float64 and returns float32."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import rounding_in_sds
from iterlap_jax._diagnosis.rounding import coarseness
from iterlap_jax._diagnosis.verdict import MAX_ROUNDING_ERROR, is_reliable
from iterlap_jax._model.constraints import as_traced
from iterlap_jax._model.layout import join_rows
from iterlap_jax._model.space import Space
from iterlap_jax._model.stack import Stack
from iterlap_jax._model.widening import narrow, widen
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import broadcasting, finite_or, namespace
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._numerics.hardware import has_float64
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import to_rows
from iterlap_jax._running.inputs import Inputs

_LEAST_DRAWS, _MOST_DRAWS, _MOST_ENTRIES = 8, 128, 2**18


def should_widen() -> bool:
    """For a call that is under no transformation. Within one, JAX cannot switch to 64 bits."""
    return not has_x64() and has_float64()


def _widen_space(space: Space) -> Space:
    """The same space in float64. x64 must be on."""
    # Copies, since JAX remembers the type that it first gave a NumPy array.
    space = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, space)
    if space.constraints is not None:
        space = dataclasses.replace(space, constraints=tuple(map(as_traced, space.constraints)))
    layout = dataclasses.replace(space.layout, dtype=np.dtype(np.float64))
    return dataclasses.replace(widen(space), layout=layout)


def widen_stack(stack: Stack) -> Stack:
    """The same members in float64."""
    return Stack(
        widen(stack.density), widen(stack.arrays), _widen_space(stack.space), widen(stack.to_space)
    )


def widen_inputs(inputs: Inputs) -> Inputs:
    """The same fit in float64."""
    return dataclasses.replace(
        inputs,
        density=widen(inputs.density),
        space=_widen_space(inputs.space),
        region=widen(inputs.region),
        starts=widen(inputs.starts),
    )


@precise
@broadcasting
def in_float32(findings: Findings, inputs: Inputs) -> Findings:
    """The findings of widened `inputs`, in float32 and judged for what that type can hold."""
    size = max(_LEAST_DRAWS, min(_MOST_DRAWS, _MOST_ENTRIES // inputs.space.layout.dim))
    seed = sobol.derive(sobol.seed_from(inputs.key_data), -4)
    points = findings._source.points_for(findings.mixture, seed, size)
    if inputs.space.is_constrained:
        points = join_rows([points, *inputs.space.constrain_rows(points)])
    return rounded(findings, *coarseness(points))


def rounded(findings: Findings, gap: Array, overflow: Array) -> Findings:
    """The same for one fit or a batch, given the `coarseness` of its draws."""
    xp, figures = namespace(findings.log_evidence), findings.diagnostics
    # Rounded draws pass for as long as no mean can move by more than the verdict allows.
    error = finite_or(2 * xp.maximum(gap, _gap_in_mixture(findings)) ** 2, 0.0)
    # A fit that has failed in float64 keeps its own cause, which x64 would not mend.
    error, overflow = (xp.where(findings.reliable, part, 0) for part in (error, overflow))
    shift = 0.5 * float(np.finfo(np.float32).eps) * findings.log_evidence
    figures = figures._replace(
        rounding_error=xp.maximum(figures.rounding_error, error),
        edge_mass=xp.maximum(figures.edge_mass, overflow),
    )
    clues: Any = findings._clues
    is_to_blame = clues.in_float32 | (error >= MAX_ROUNDING_ERROR) | (overflow > 0)
    judged = dataclasses.replace(
        findings,
        log_evidence_error=xp.hypot(findings.log_evidence_error, shift),
        reliable=findings.reliable & is_reliable(findings.status, figures, findings._by_chains),
        diagnostics=figures,
        _clues=clues._replace(in_float32=is_to_blame),
    )
    return narrow(judged)


def _gap_in_mixture(findings: Findings) -> Any:
    """Along a ridge, rounding that is small for each entry can be large across the ridge."""
    if findings._by_chains:
        return 0
    mixture = findings._source.fitted(findings.mixture)
    gaps = rounding_in_sds(to_rows(mixture), np.float32).max(axis=-1)
    return (mixture.weights * finite_or(gaps, 0.0)).sum(axis=-1)
