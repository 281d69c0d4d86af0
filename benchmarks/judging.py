"""When a fit counts as right, and what its verdict then amounts to.

A fit is wrong if its log evidence is off by more than both 0.05 and 4 standard errors, or a mean or
an sd by more than 0.15 sd.
"""

from typing import Any

import jax
import numpy as np

from benchmarks.targets.case import Answer, mixed

OUTCOMES = ("right and reliable", "right but flagged", "wrong and flagged", "wrong and reliable")


def flat(draws: Any) -> np.ndarray:
    """Return draws of any structure as one row each."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(draws)]
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])


def moment_errors(rows: np.ndarray, weights: np.ndarray, answer: Answer) -> tuple[float, float]:
    """Return the worst error of a mean, in sds, and the worst relative error of an sd."""
    _, mean, sd = mixed(np.log(weights), rows)
    return np.max(abs(mean - answer.mean) / answer.sd), np.max(abs(sd / answer.sd - 1))


def has_right_evidence(error: float, stated_error: Any) -> bool:
    """Say whether an error of the log evidence is within its limit."""
    return bool(abs(error) <= max(0.05, 4 * float(stated_error)))


def has_right_moments(of_mean: float, of_sd: float) -> bool:
    """Say whether the errors of a mean and of an sd are within their limits."""
    return bool(of_mean <= 0.15 and of_sd <= 0.15)


def outcome_of(is_right: Any, is_reliable: Any) -> str:
    """Name the outcome of a fit."""
    if is_right:
        return OUTCOMES[0 if is_reliable else 1]
    return OUTCOMES[3 if is_reliable else 2]
