"""Is `reliable` honest? Default fits of generated targets whose answers are known.

`judging` says when a fit is wrong. A fit that fails, or that raises, is wrong and flagged.
"""

import argparse
import collections
import functools
import multiprocessing
import time
from typing import Any, NamedTuple

import jax
import numpy as np

import iterlap_jax as il
from benchmarks import common, judging
from benchmarks.judging import OUTCOMES
from benchmarks.targets import FAMILIES, examples
from benchmarks.targets.case import Answer, as_member
from iterlap_jax._results.source import FromMixture

_NUM_DRAWS = 40_000
# The examples are the same for every seed, so they run only if they are named.
_ALL_FAMILIES = FAMILIES | {"examples": examples.KINDS}


class Trial(NamedTuple):
    family: str
    kind: str
    number: int


def weighted_draws(fit: Any) -> tuple[Any, Any]:
    """Flat draws and their weights. Each component gets some, since a light far one moves an sd."""
    if not isinstance(fit._source, FromMixture):
        draws, weights = fit.sample(jax.random.key(0), _NUM_DRAWS), np.ones(_NUM_DRAWS)
    else:
        mixture, random = jax.device_get(fit.mixture), np.random.default_rng(0)
        is_used = mixture.weights > 0
        shares = np.cumsum(mixture.weights + 0.2 * is_used / is_used.sum())
        parents = np.searchsorted(shares / shares[-1], (np.arange(_NUM_DRAWS) + 0.5) / _NUM_DRAWS)
        points = random.normal(size=(_NUM_DRAWS, mixture.means.shape[1]))
        for parent in np.unique(parents):
            own = points[parents == parent]
            points[parents == parent] = mixture.means[parent] + own @ mixture.scale_tril[parent].T
        draws = fit.constrain(points)
        weights = mixture.weights[parents] / np.bincount(parents)[parents]
    return judging.flat(draws), weights


def errors(fit: Any, answer: Answer | None) -> tuple[float, float, float]:
    """Of the log evidence, and in sds the worst of a mean and of an sd. NaN without an answer."""
    if answer is None or np.isnan(fit.log_evidence):
        return np.nan, np.nan, np.nan
    of_log_z = float(fit.log_evidence) - answer.log_z
    return of_log_z, *judging.moment_errors(*weighted_draws(fit), answer)


def run(seed: int, trial: Trial, in_batch: bool = False, **options: Any) -> tuple[str, str, float]:
    """The outcome of one target, a line that describes it, and the score of the chains' log Z."""
    random = np.random.default_rng([seed, list(_ALL_FAMILIES).index(trial.family), trial.number])
    case, start = _ALL_FAMILIES[trial.family][trial.kind](random), time.perf_counter()
    with jax.enable_x64(case.x64), np.errstate(all="ignore"):
        try:
            route = functools.partial(as_member, case.fit) if in_batch else case.fit
            fit = route(key=jax.random.key(trial.number), **options)
        except ValueError as error:
            return OUTCOMES[2], str(error), np.nan
        seconds, (of_log_z, of_mean, of_sd) = time.perf_counter() - start, errors(fit, case.answer)
        verdict = " ".join(fit.summary().split("\n\n")[-1].split())
    is_right = judging.has_right_evidence(of_log_z, fit.log_evidence_error)
    is_right = is_right and judging.has_right_moments(of_mean, of_sd)
    outcome = judging.outcome_of(is_right, fit.reliable)
    figures = (
        f"{seconds:.1f} s by {fit.drawn_by}, errors {of_log_z:.3f} ± {fit.log_evidence_error:.3f}"
    )
    description = f"{figures}, {of_mean:.2f}, {of_sd:.2f}. {verdict}"
    return (
        outcome,
        description,
        of_log_z / float(fit.log_evidence_error) if fit.drawn_by == "chains" else np.nan,
    )


def report(trials: list[Trial], outcomes: list[str], scores: list[float]) -> None:
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for trial, outcome in zip(trials, outcomes, strict=True):
        counts[trial.family][outcome] += 1
    total = counts["all"] = collections.Counter(outcomes)
    common.header("family", "targets", *OUTCOMES, "chains' error of log Z ÷ stated, rms")
    for family, count in counts.items():
        own = [
            z for trial, z in zip(trials, scores, strict=True) if family in ("all", trial.family)
        ]
        rms = float(np.sqrt(np.nanmean(np.square(own)))) if np.isfinite(own).any() else ""
        common.row(family, count.total(), *(count[outcome] for outcome in OUTCOMES), rms)
    num_right = total[OUTCOMES[0]] + total[OUTCOMES[1]]
    print(f"\nWrong and reliable, of all targets: {total[OUTCOMES[3]] / len(trials):.2%}")
    print(f"Called reliable, of the right fits: {total[OUTCOMES[0]] / max(1, num_right):.1%}\n")

    kinds = [f"{trial.family}: {trial.kind}" for trial in trials]
    common.header("kind", "targets", OUTCOMES[3])
    hidden = (kind for kind, outcome in zip(kinds, outcomes, strict=True) if outcome == OUTCOMES[3])
    for kind, count in collections.Counter(hidden).items():
        common.row(kind, kinds.count(kind), count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96, help="targets in each family")
    parser.add_argument("--families", nargs="+", choices=_ALL_FAMILIES, default=list(FAMILIES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scouts", type=int, help="instead of the default num_scouts")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--verbose", action="store_true", help="describe each fit")
    parser.add_argument("--jit", action="store_true", help="compile the whole fit")
    parser.add_argument("--batch", action="store_true", help="fit each as a member of a batch")
    parser.add_argument("--chains", action="store_true", default=None, help="always run chains")
    options = parser.parse_args()
    common.configure()

    # Targets of one kind share their compiled programs, so they run together.
    trials = [
        Trial(family, kind, number)
        for family in options.families
        for first, kind in enumerate(_ALL_FAMILIES[family])
        for number in range(first, options.size, len(_ALL_FAMILIES[family]))
    ]
    context, outcomes, scores = multiprocessing.get_context("spawn"), [], []
    with context.Pool(options.processes, common.configure, (True, True)) as pool:
        method = il.RefinedIterLap(**({"num_scouts": options.scouts} if options.scouts else {}))
        wishes = {"method": method, "chains": options.chains} | (
            {} if options.batch else {"jit": options.jit}
        )
        one = functools.partial(run, options.seed, in_batch=options.batch, **wishes)
        results = pool.imap(one, trials, 4)
        for trial, (outcome, description, score) in zip(trials, results, strict=True):
            outcomes.append(outcome)
            scores.append(score)
            if options.verbose:
                print(*trial, outcome, description, sep=" | ", flush=True)
    report(trials, outcomes, scores)


if __name__ == "__main__":
    main()
