"""Small tools for the tests."""

import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

import iterlap_jax as il
from iterlap_jax._results.advice import Advice

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(1)
# For a test on both paths whose compiled program no other test shares.
SLOW_WHEN_COMPILED = [
    pytest.param(False, id="numpy"),
    pytest.param(True, id="compiled", marks=pytest.mark.slow),
]
slow_when_compiled = pytest.mark.parametrize("jit", SLOW_WHEN_COMPILED)
long_when_compiled = pytest.mark.parametrize(
    "jit", [False, pytest.param(True, marks=pytest.mark.long)], ids=["numpy", "compiled"]
)


def one_of(**densities):
    """One density that `args=(index,)` switches, so that all share a compiled fit."""

    def switched(position, index, *args):
        return jax.lax.switch(index, list(densities.values()), position, *args)

    return switched, {name: index for index, name in enumerate(densities)}


def quietly(function, *args, **kwargs):
    """Call without the warning of an unreliable fit, which the suite turns into an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", il.UnreliableFitWarning)
        return function(*args, **kwargs)


def verdict_of(fit):
    """The cause, the advice and the failed checks, on one line. Empty for a reliable fit."""
    return " ".join(fit.summary().split()).partition("NOT RELIABLE: ")[2]


def assert_reliable_or_advised_anew(fit):
    """Of a model that was fitted without options."""
    stale = [Advice.UNNAME_LATENT, Advice.RAISE_LIMIT, Advice.CHAINS]
    stale += [Advice.LIGHTER_PRIOR] * (not fit._improper)
    stale += [Advice.NAME_LATENT] * ("ntegrat" in fit.summary().partition("NOT RELIABLE")[0])
    assert fit.reliable or verdict_of(fit)
    assert not [one for one in stale if one.value in verdict_of(fit)]


def assert_moments(draws, mean, sd, tolerance=0.1):
    """Means within `tolerance` sds, and sds within that share."""
    draws = np.asarray(draws, float)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(draws.std(axis=0) / sd, 1, atol=tolerance)


def assert_trees_close(actual, expected, **tolerances):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), **tolerances)


def start_python(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        **{"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        | options,
    )


def finish(process, timeout=300):
    """The output of a process that must succeed in time."""
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def assert_right(fit, log_z, mean=None, sd=None, site=None):
    """Reliable, with log Z within 0.05, means within 0.1 sd and sds within 10%."""
    assert fit.reliable, fit.summary()
    assert abs(fit.log_evidence - log_z) < 0.05
    if mean is not None:
        draws = fit.sample(KEY, 50_000)
        assert_moments(draws if site is None else draws[site], mean, sd)


def on_grid(log_values, grid):
    """The log integral, mean and sd of a density that is given on an even grid."""
    weights = special.softmax(log_values)
    mean = weights @ grid
    log_z = special.logsumexp(log_values) + np.log(grid[1] - grid[0])
    return log_z, mean, np.sqrt(weights @ (grid - mean) ** 2)


def normal_mean_answers(y, prior_sd):
    """For y ~ N(m, 1) and m ~ N(0, prior_sd): log Z, and each row's density given the others."""
    log_z = stats.multivariate_normal(cov=np.eye(len(y)) + prior_sd**2).logpdf(y)
    variance = 1 / (len(y) - 1 + prior_sd**-2)
    return log_z, stats.norm.logpdf(y, variance * (y.sum() - y), np.sqrt(1 + variance))


def pointwise_loo(data):
    """ArviZ's leave-one-out densities, under either version's name."""
    import arviz

    found = arviz.loo(data, pointwise=True)
    return found.loo_i if arviz.__version__.startswith("0.") else found.elpd_i


def peak_bytes(function):
    """The result of a call, and the most memory that NumPy and Python held for it."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
