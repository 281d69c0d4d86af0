"""Counts whose rate falls in one year, and the exact posterior of that year."""

from collections.abc import Iterable

import numpy as np
from scipy import special

YEARS = np.arange(110)
COUNTS = np.random.default_rng(0).poisson(np.where(YEARS <= 40, 3.0, 1.0))


def change_point_answer(
    counts: np.ndarray, places: Iterable[int] | None = None
) -> tuple[float, np.ndarray]:
    """Return log Z and the chances of the last early place, for Exponential(1) rates.

    NaN is a missing count.
    """

    def of_part(own: np.ndarray) -> float:
        own = own[~np.isnan(own)]
        total = own.sum()
        log_gammas = special.gammaln(1 + total) - special.gammaln(1 + own).sum()
        return log_gammas - (1 + total) * np.log(1 + len(own))

    places = range(len(counts)) if places is None else places
    terms = [of_part(counts[: at + 1]) + of_part(counts[at + 1 :]) for at in places]
    return special.logsumexp(terms) - np.log(len(terms)), special.softmax(terms)
