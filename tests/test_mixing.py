"""ESS and R-hat against ArviZ, and Bennett's ratio against a closed form."""

import arviz
import jax
import numpy as np
import pytest
from scipy import signal

from iterlap_jax._diagnosis.mixing import measure_mixing, moment_errors
from iterlap_jax._fitting.chains.evidence import bennett


def chains_of_many_kinds(length):
    noise = np.random.default_rng(length).normal(size=(8, 4, length))
    slow, antithetic = (signal.lfilter([1], [1, -memory], noise[0]) for memory in (0.9, -0.4))
    apart, unlike = noise[2] + [[0], [0], [0], [1]], noise[3] * [[1], [1], [1], [3]]
    drifting, repeated = noise[4] + np.linspace(0, 1, length), noise[5].repeat(3, 1)[:, :length]
    return np.stack([noise[1], slow, antithetic, apart, unlike, drifting, repeated, 1 / noise[6]])


@pytest.mark.parametrize(("length", "is_traced"), [(500, False), (333, False), (500, True)])
def test_ess_and_r_hat_are_those_of_arviz(length, is_traced, lenient):
    draws = chains_of_many_kinds(length)
    ess, r_hat = (jax.jit(measure_mixing) if is_traced else measure_mixing)(draws)
    data = arviz.dict_to_dataset({"x": np.moveaxis(draws, 0, 2)})
    tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(ess, np.minimum(arviz.ess(data, method="bulk")["x"], tail), 0.02)
    np.testing.assert_allclose(r_hat, arviz.rhat(data)["x"], atol=5e-4)


def test_a_constant_has_mixed_and_stuck_chains_have_not():
    draws = np.stack([np.ones((4, 100)), np.arange(4.0)[:, None] + np.zeros(100)])
    with np.errstate(all="ignore"):
        ess, r_hat = measure_mixing(draws)
    assert ess[0] == 400 and r_hat[0] == 1 and ess[1] < 10 and r_hat[1] > 2


def test_the_errors_of_moments_are_those_of_an_autoregression():
    draws = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(50, 4, 2000)))
    of_means, of_sds = moment_errors(draws)
    assert of_means.mean() == pytest.approx(np.sqrt(1.6 / 0.4 / 8000), rel=0.05)
    assert of_sds.mean() == pytest.approx(np.sqrt(0.5 * 1.36 / 0.64 / 8000), rel=0.05)


@pytest.mark.parametrize("sd", [0.3, 2.0, 5.0, 30.0])
def test_the_error_of_bennetts_ratio_covers_it_however_little_the_paths_overlap(sd):
    # By Crooks's theorem, Gaussian log weights lie half their variance to either side of log Z.
    noise = sd * np.random.default_rng(0).normal(size=(200, 2, 32))
    with np.errstate(all="ignore"):
        values, errors = np.array(
            [bennett(a + 7 - sd**2 / 2, b + 7 + sd**2 / 2) for a, b in noise]
        ).T
    rms = np.sqrt(np.mean(((values - 7) / errors) ** 2))
    assert (0.6 if sd <= 2 else 0) < rms < 1.4
