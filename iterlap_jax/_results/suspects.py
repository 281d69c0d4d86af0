"""Read the clues of one fit, on NumPy: which troubles they show, and in which entries."""

import enum
import math
from typing import Any

import numpy as np

from iterlap_jax._diagnosis.clues import Clues
from iterlap_jax._diagnosis.comparison import tail_errors
from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._diagnosis.verdict import MAX_OUTSIDE_MASS, MAX_ROUNDING_ERROR
from iterlap_jax._fitting.modes.records import TWIN_GAP
from iterlap_jax._numerics.linalg import invert_lower
from iterlap_jax._results.chains import Chains
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.nested import Nested

_EDGE_MASS = 0.01
# Less rounding than fails its check can still make false modes.
_COARSE = 0.5 * MAX_ROUNDING_ERROR
_RUNAWAY, _MAX_GROWTH = 1e9, 10.0
_DEEP_LOG = 10.0
_MAX_REACH = 30.0  # Of the farthest draw, over most. A Gaussian's is about 4.
_NUM_TWINS = 8
_MAX_SLIDING, _RIDGE_WIDTH = 16, 1e-3  # The second is relative to its length.
_FEW_STEPS = 16  # From one floating-point number to the next.
_APART, _ALIKE = 2.0, 0.5  # In sds.

Trouble = enum.Enum(
    "Trouble",
    "NAN_GRADIENT SOLVER_FAILS COLLAPSE DEEP_FUNNEL IGNORED INFINITE UNBOUNDED RIDGE ROUNDING "
    "FLOAT_LIMITS PERIOD SWAPS SIGNS TWINS SCATTER FUNNEL EDGE HEAVY_TAILS MISFIT "
    "DIVERGENCES UNMIXED ROUGH_SDS FEW_DRAWS",
)
# For each entry, how strongly a trouble points at it; 0 if not at all.
Scores = dict[Trouble, Any]


@np.errstate(all="ignore")
def find_suspects(fit: Findings) -> dict[Trouble, Any]:
    """For each trouble that shows, its entries of the flat vector, the likeliest first."""
    clues, source = fit._clues, fit._source
    if clues is None:
        return {}
    if fit._by_chains:
        scores = _between_modes(clues, clues.top_scale) | _of_the_chains(fit, clues)
    else:
        scores = _between_modes(clues, _norms(clues.top_scale)) | _of_the_mixture(fit, clues)
    if isinstance(source, Nested):
        size = clues.modes.shape[1]
        places = np.minimum(source.anchors.places, size)
        scores = {trouble: np.append(part, [0])[places] for trouble, part in scores.items()}
    scores |= _of_the_density(fit, clues, scores)
    return {
        trouble: np.argsort(-part.astype(float), stable=True)[: np.count_nonzero(part)]
        for trouble, part in scores.items()
        if part.any()
    }


def _leading(scores: Any, share: float = 0.5) -> Any:
    """`scores`, but 0 for those under `share` of the highest."""
    scores = np.where(scores > 0, scores, 0)
    return np.where(scores >= share * scores.max(), scores, 0)


def _of_the_density(fit: Findings, clues: Clues, scores: Scores) -> Scores:
    rounding = np.fmax(clues.noise, fit.diagnostics.rounding_error)
    is_coarse, runs_away = rounding >= _COARSE, (abs(clues.point) > _RUNAWAY).any()
    # Overflow at such extremes spoils gradients, and noise in float32 can look like a flat top.
    is_deep = clues.is_scale & (abs(clues.point) > _DEEP_LOG)
    is_ordinary = not (runs_away or clues.has_collapsed.any() or is_deep.any())
    unbounded = scores[Trouble.UNBOUNDED] * (not (is_coarse and clues.in_float32))
    coarsest = scores[Trouble.ROUNDING]
    return {
        Trouble.NAN_GRADIENT: clues.has_nan_gradient & is_ordinary,
        Trouble.COLLAPSE: clues.has_collapsed,
        Trouble.IGNORED: clues.is_ignored & is_ordinary,
        Trouble.UNBOUNDED: _leading(abs(clues.point), 1e-3) if runs_away else unbounded,
        Trouble.ROUNDING: (coarsest if coarsest.any() else coarsest + 1) * is_coarse,
        Trouble.FLOAT_LIMITS: _leading(clues.at_limits),
        Trouble.FUNNEL: clues.is_scale,
        # So deep that its neck overflows, and makes false modes.
        Trouble.DEEP_FUNNEL: is_deep & (not is_coarse),
    }


def _of_the_mixture(fit: Findings, clues: Clues) -> Scores:
    """What the mixture and its draws show, beside the highest mode."""
    mixture, top = fit._source.fitted(fit.mixture), clues.heights.argmax()
    heaviest = mixture.weights.argmax()
    scales = np.stack([clues.top_scale, mixture.scale_tril[heaviest]])
    sds, given_the_rest = _norms(scales), 1 / _norms(invert_lower(scales).mT)  # type: ignore[arg-type]
    # A Gaussian that has shrunk onto one spike of rounding can have any shape.
    spacings = np.spacing(abs(np.stack([clues.modes[top], mixture.means[heaviest]])))
    is_resolved = (sds > _FEW_STEPS * spacings).all(axis=1, keepdims=True)
    slack = np.nan_to_num(is_resolved * sds / given_the_rest)
    is_flat = slack.max(axis=1) > np.finfo(np.float32 if clues.in_float32 else float).eps ** -0.5
    growth = np.nan_to_num(np.sqrt(mixture.weights @ _norms(mixture.scale_tril) ** 2) / sds[0])
    heavy_tails = _leading(growth, 0.25) * (growth.max() > _MAX_GROWTH)
    # Milder tails are named only if they are what failed the check of the sds.
    if not heavy_tails.any() and not fit._source.latent:
        num_modes = fit.diagnostics.num_modes
        heavy_tails = tail_errors(mixture.weights, mixture.means, mixture.scale_tril, num_modes)
    at_edge = _leading(clues.at_edge, 0.7)
    return {
        Trouble.SOLVER_FAILS: at_edge * (fit.status == Status.SOLVER_FAILS),
        Trouble.INFINITE: _leading(clues.infinity),
        Trouble.UNBOUNDED: _leading(clues.openness, 0.01) * is_failure(fit.status),
        # The mode's word comes first: far along a ridge, rounding tilts a component any way.
        Trouble.RIDGE: _leading(slack[is_flat.argmax()], 0.01) * is_flat.any(),
        Trouble.ROUNDING: _leading(abs(clues.modes[top]) / given_the_rest[0], 0.1),
        Trouble.EDGE: at_edge
        * ((clues.outside > _EDGE_MASS) | (fit.diagnostics.outside_mass > MAX_OUTSIDE_MASS)),
        Trouble.HEAVY_TAILS: heavy_tails,
        Trouble.MISFIT: _leading(clues.misfit, 0.7),
    }


def _of_the_chains(fit: Findings, clues: Clues) -> Scores:
    """What their draws show."""
    assert isinstance(fit._source, Chains)
    points = fit._source.points.reshape(-1, clues.point.size)
    distances = abs(points - np.median(points, axis=0))
    reach = np.nan_to_num(distances.max(axis=0) / np.quantile(distances, 0.75, axis=0), posinf=0)
    if fit.diagnostics.num_modes == 1:
        reach = np.fmax(reach, 0.1 * np.quantile(distances, 0.75, axis=0) / clues.top_scale)
    worst, at_edge = _leading(np.nan_to_num(clues.misfit)), _leading(clues.at_edge, 0.7)
    return {
        Trouble.SOLVER_FAILS: at_edge * (fit.status == Status.SOLVER_FAILS),
        Trouble.UNBOUNDED: clues.openness,
        Trouble.RIDGE: _on_a_ridge(points, worst),
        Trouble.ROUNDING: _leading(abs(clues.point) / clues.top_scale, 0.1),
        Trouble.DIVERGENCES: at_edge,
        Trouble.UNMIXED: worst,
        Trouble.HEAVY_TAILS: _leading(reach, 0.1) * (reach.max() > _MAX_REACH),
        Trouble.ROUGH_SDS: worst,
    }


def _on_a_ridge(points: Any, scores: Any) -> Any:
    """Among the entries that mix worst, those that have slid together in a straight line."""
    chosen, found = np.argsort(-scores)[: min(_MAX_SLIDING, np.count_nonzero(scores))], 0 * scores
    correlations = np.corrcoef(points[:, chosen].T.astype(float))
    if len(chosen) > 1 and np.isfinite(correlations).all():
        values, vectors = np.linalg.eigh(correlations)
        found[chosen] = _leading(abs(vectors[:, 0]), 0.1) * (values[0] < _RIDGE_WIDTH**2)
    return found


def _norms(rows: Any) -> Any:
    return np.linalg.norm(rows, axis=-1)


def _between_modes(clues: Clues, sds: Any) -> Scores:
    """The entries in which modes differ, and those that swap, flip or repeat between twins."""
    top = clues.heights.argmax()
    first = clues.modes[top]
    is_found = np.isfinite(np.asarray(clues.heights))
    distances = np.where(is_found[:, None], abs(clues.modes - first) / sds, 0)
    others = np.flatnonzero((distances > _APART).any(axis=1))
    scores = {Trouble.SCATTER: _leading(distances[others].max(axis=0, initial=0), 0.25)}
    rows = others[clues.heights[others] > clues.heights[top] - TWIN_GAP - 4 * clues.noise]
    # Modes can be alike by chance, so a few must not speak for many others.
    if not len(rows) or 4 * len(rows) < len(others):
        return scores

    rows = rows[distances[rows].max(axis=1).argsort()[:_NUM_TWINS]]
    twins, moved, slack = clues.modes[rows], distances[rows] > _APART, _ALIKE * sds
    # An entry has swapped if it took the value of another that has moved too.
    takes = (abs(twins[:, :, None] - first) < slack) & moved[:, None]
    turns = abs(np.remainder(twins - first + math.pi, 2 * math.pi) - math.pi)

    def explained(flags: Any) -> Any:
        flags = flags & moved
        holds = 2 * flags.sum(axis=1) >= moved.sum(axis=1)
        return flags[holds].sum(axis=0) * (3 * holds.sum() >= len(rows))

    return scores | {
        Trouble.SWAPS: explained(takes.any(axis=2)),
        Trouble.SIGNS: explained(abs(twins + first) < slack),
        Trouble.PERIOD: explained((turns < slack) & (slack < 1)),
        Trouble.TWINS: moved.sum(axis=0),
    }
