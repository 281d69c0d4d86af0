"""Exact answers for models with discrete variables, for NumPyro's tests and PyMC's."""

import numpy as np
from scipy import stats

SEEN = np.repeat([0, 1, 2, 3], [14, 7, 6, 3])


def occupancy_answer():
    """For 4 visits and flat priors: log Z, the share's moments, and an unseen site's chance."""
    share, chance = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    occupied = share[..., None] * stats.binom.pmf(SEEN, 4, chance[..., None])
    either = occupied + (1 - share[..., None]) * (SEEN == 0)
    values = either.prod(axis=-1)
    weights = values / values.sum()
    mean, unseen = (weights * share).sum(), (weights * occupied[..., 0] / either[..., 0]).sum()
    return np.log(values.mean()), mean, np.sqrt((weights * (share - mean) ** 2).sum()), unseen


def assert_frequencies(draws, chances):
    found = np.bincount(np.asarray(draws), minlength=len(chances)) / len(draws)
    np.testing.assert_allclose(found, chances, atol=0.02)
