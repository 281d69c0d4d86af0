"""The rounds of a chunk's members. Those that fail one are gathered for a larger mixture."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from iterlap_jax._diagnosis.comparison import rounding_error, tail_errors
from iterlap_jax._diagnosis.status import RUNNING, Status
from iterlap_jax._diagnosis.verdict import MAX_OUTSIDE_MASS, Diagnostics, is_reliable
from iterlap_jax._fitting.lockstep.densities import Chunk, Densities
from iterlap_jax._fitting.lockstep.mixtures import Examined, examine, improve, standard_draws
from iterlap_jax._fitting.lockstep.modes import Modes
from iterlap_jax._fitting.modes.coverage import LOG_SHORTFALL
from iterlap_jax._fitting.modes.records import log_heights
from iterlap_jax._fitting.outcome import History, empty_history
from iterlap_jax._fitting.refined.method import RefinedIterLap, meets, sizes_by_round
from iterlap_jax._fitting.refined.refine import default_num_draws
from iterlap_jax._model.stack import for_each
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.components import Gaussians, log_sum, normalise

# Of components times dimensions. Beyond it a round costs more than the next tier.
MOST_ENTRIES = 400
# A mixture with a larger L1 error than this after its first growth will not pass.
_HOPELESS_ERROR = 1.0
_MOST_SLACK = 2.0


class Passed(NamedTuple):
    """Members whose mixtures have one size, and pass every check."""

    members: Any
    rows: Gaussians
    examined: Examined
    status: Any
    diagnostics: Diagnostics
    history: History


def run_rounds(
    chunk: Chunk, modes: Modes, method: RefinedIterLap, seed: Any, own_seeds: Any
) -> Iterator[Passed]:
    """`seed` is for the steps, which all members share, and `own_seeds` for their verdicts."""
    dim, peak, counts = chunk.layout.dim, modes.peak, modes.count
    sizes = sizes_by_round(method.max_components)
    history = jax.tree.map(np.array, for_each(empty_history(len(sizes), peak), chunk.size))
    sizes = [size for size in sizes[:-1] if size * dim <= MOST_ENTRIES]
    is_new = (modes.status == RUNNING) & modes.is_regular & (counts > 0)
    going_on: list[tuple[Any, Gaussians, Any]] = []
    for size in sizes:
        entering = np.flatnonzero(is_new & (counts <= size)).astype(np.int32)
        is_new[entering] = False
        first = normalise(jax.tree.map(lambda x, at=(entering, slice(size)): x[at], modes.rows))
        waiting, going_on = [*going_on, (entering, first, None)], []
        for members, rows, leads in waiting:
            if not len(members):
                continue
            own_seed = sobol.derive(seed, size)
            num_steps = np.int32((method.num_steps + 1) // 2 if leads is None else method.num_steps)
            draws = standard_draws(own_seed, method.diagnostic_draws, dim, peak.dtype)
            rows, examined = chunk.run(
                _one_round,
                size * dim * max(size * default_num_draws(dim), method.diagnostic_draws // 4),
                *(members, _with_room(rows, size), leads, peak[members]),
                sobol.derive(own_seeds[members], size),
                shared={"seed": own_seed, "num_steps": num_steps, "draws": draws},
            )
            spent = size * default_num_draws(dim) * num_steps + method.diagnostic_draws
            modes.num_evaluations[members] += spent
            _record(history, members, rows, examined, modes)
            figures = _diagnose(members, rows, examined, modes)

            # The L1 error of a given accuracy in each entry grows as the root of their number.
            slack = min(_MOST_SLACK, dim**0.5)
            comparison = examined.comparison._replace(l1_error=figures.l1_error / slack)
            is_good = np.asarray(meets(comparison, method.tolerance))
            status: Any = np.where(is_good, Status.CONVERGED, Status.MAX_COMPONENTS).astype(
                np.int32
            )
            passes = is_reliable(status, figures) & (is_good | (size == method.max_components))
            if passes.any():
                own = jax.tree.map(lambda x, at=members: x[at], history)
                yield _chosen(Passed(members, rows, examined, status, figures, own), passes)
            has_hope = figures.l1_error < (2 if leads is None else _HOPELESS_ERROR)
            has_hope &= figures.outside_mass < MAX_OUTSIDE_MASS
            going_on.append(_chosen((members, rows, examined.leads), has_hope & ~passes))
        going_on = [jax.tree.map(lambda *x: np.concatenate(x), *going_on)] if going_on else []


def _chosen(tree: Any, flags: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[flags], tree)


def _with_room(rows: Gaussians, size: int) -> Gaussians:
    """Spare rows are weightless copies of the first, so that their draws are harmless."""
    slots = np.arange(size)
    rows = jax.tree.map(lambda leaf: leaf[:, np.minimum(slots, leaf.shape[1] - 1)], rows)._replace(
        log_weight=np.pad(
            rows.log_weight, ((0, 0), (0, size - rows.mean.shape[1])), constant_values=-np.inf
        )
    )
    is_spare = rows.log_weight == -np.inf
    for leaf in rows[1:]:
        leaf[is_spare] = leaf[np.nonzero(is_spare)[0], 0]  # type: ignore[index]
    return rows


def _one_round(
    densities: Densities,
    members: Any,
    rows: Gaussians,
    leads: Any,
    peak: Any,
    seeds: Any,
    **shared: Any,
) -> tuple[Gaussians, Examined]:
    steps = {name: shared[name] for name in ("seed", "num_steps")}
    rows = improve(densities, members, rows, leads, peak, **steps)
    return examine(densities, members, rows, peak, seeds, draws=shared["draws"])


def _record(history: Any, members: Any, rows: Gaussians, examined: Examined, modes: Modes) -> None:
    places, comparison = (members, history.num_rounds[members]), examined.comparison
    history.num_components[places] = (rows.log_weight > -np.inf).sum(axis=1)
    history.l1_error[places] = comparison.l1_error
    history.log_weight_sum[places] = modes.peak[members] + comparison.log_evidence
    history.num_evaluations[places] = modes.num_evaluations[members]
    history.num_rounds[members] += 1


def _diagnose(members: Any, rows: Gaussians, examined: Examined, modes: Modes) -> Diagnostics:
    comparison, peak, counts = examined.comparison, modes.peak[members], modes.count[members]
    of_tails = tail_errors(np.exp(rows.log_weight), rows.mean, rows.scale, counts)  # type: ignore[arg-type]
    known = jax.tree.map(lambda leaf: leaf[members, : counts.max()], modes.rows)
    heights = (rows.log_weight - rows.log_volume)[..., None]
    log_evidence = (peak + comparison.log_evidence)[:, None]
    fitted = log_sum((heights - 0.5 * rows.squared_distances(known.mean)).mT) + log_evidence
    is_missed = fitted < log_heights(known) - LOG_SHORTFALL
    missed = np.where(is_missed, np.exp(known.log_weight - log_evidence), 0).sum(axis=1)
    figures: dict[str, Any] = {
        "sd_error": np.maximum(comparison.sd_error, of_tails.max(axis=1)),
        "missed_mass": 1 - 1 / (1 + missed),
        "rounding_error": rounding_error(rows, peak),
        "num_evaluations": modes.num_evaluations[members],
        "num_modes": counts,
        "modes_exhausted": np.ones(len(members), bool),
        "modes_searched": np.ones(len(members), bool),
        "nan_mass": np.zeros_like(peak),  # A member that meets any edge goes on alone.
        "num_bad_starts": modes.num_bad_starts[members],
        "r_hat": np.ones_like(peak),
        "num_divergences": 0 * counts,
    }
    known_by_name = examined._asdict() | comparison._asdict() | figures
    return Diagnostics(*(known_by_name[name] for name in Diagnostics._fields))
