"""Eight models from posteriordb (Magnusson, Bürkner and Vehtari), over unconstrained vectors.

Their data and reference summaries are JSON files in a folder that the caller names.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.stats import cauchy, norm

Data = dict[str, Array]
AR_ORDER = 5
_STEPS_PER_YEAR = 10


def _eight_schools_parameters(u: Array, data: Data) -> Array:
    return jnp.append(u[8] + jnp.exp(u[9]) * u[:8], jnp.stack([u[8], jnp.exp(u[9])]))


def _eight_schools(u: Array, data: Data) -> Array:
    mean, scale = u[8], jnp.exp(u[9])
    prior = norm.logpdf(u[:8]).sum() + norm.logpdf(mean, 0, 5) + cauchy.logpdf(scale, 0, 5) + u[9]
    return prior + norm.logpdf(data["y"], mean + scale * u[:8], data["sigma"]).sum()


def _last_is_scale(u: Array, data: Data) -> Array:
    return u.at[-1].set(jnp.exp(u[-1]))


def _kid_scores(u: Array, data: Data) -> Array:
    school, iq, scale = data["mom_hs"], data["mom_iq"], jnp.exp(u[4])
    mean = u[0] + u[1] * school + u[2] * iq + u[3] * school * iq
    return norm.logpdf(data["kid_score"], mean, scale).sum() + cauchy.logpdf(scale, 0, 2.5) + u[4]


def _earnings(u: Array, data: Data) -> Array:
    return norm.logpdf(data["earn"], u[0] + u[1] * data["height"], jnp.exp(u[2])).sum() + u[2]


def _garch_parameters(u: Array, data: Data) -> Array:
    return jnp.stack([u[0], jnp.exp(u[1]), sigmoid(u[2]), sigmoid(u[3]) * sigmoid(-u[2])])


def _garch(u: Array, data: Data) -> Array:
    mean, base, reaction, memory = _garch_parameters(u, data)

    def step(variance: Array, value: Array) -> tuple[Array, Array]:
        return base + reaction * (value - mean) ** 2 + memory * variance, variance

    variances = lax.scan(step, data["sigma1"] ** 2, data["y"])[1]
    jacobian = u[1] + log_sigmoid(u[2:]).sum() + 2 * log_sigmoid(-u[2]) + log_sigmoid(-u[3])
    return norm.logpdf(data["y"], mean, jnp.sqrt(variances)).sum() + jacobian


def _mixture_parameters(u: Array, data: Data) -> Array:
    return jnp.stack([u[0], u[0] + jnp.exp(u[1]), jnp.exp(u[2]), jnp.exp(u[3]), sigmoid(u[4])])


def _mixture(u: Array, data: Data) -> Array:
    values = _mixture_parameters(u, data)
    log_shares = log_sigmoid(u[4]), log_sigmoid(-u[4])
    parts = [log_shares[i] + norm.logpdf(data["y"], values[i], values[2 + i]) for i in (0, 1)]
    prior = norm.logpdf(values[:4], 0, 2).sum() + 5 * sum(log_shares) + u[1:4].sum()
    return prior + jnp.logaddexp(*parts).sum()


def _process_parameters(u: Array, data: Data) -> Array:
    length, amplitude = jnp.exp(u[:2])
    gaps = data["x"][:, None] - data["x"][None]
    covariance = amplitude**2 * jnp.exp(-0.5 * (gaps / length) ** 2) + 1e-10 * jnp.eye(len(gaps))
    return jnp.append(jnp.exp(u[:2]), jnp.linalg.cholesky(covariance) @ u[2:])


def _poisson_process(u: Array, data: Data) -> Array:
    values = _process_parameters(u, data)
    prior = 25 * u[0] - 4 * values[0] + norm.logpdf(values[1], 0, 2) + u[1]
    return prior + norm.logpdf(u[2:]).sum() + jnp.sum(data["k"] * values[2:] - jnp.exp(values[2:]))


def _autoregression(u: Array, data: Data) -> Array:
    series, scale = data["y"], jnp.exp(u[-1])
    lags = jnp.stack([series[AR_ORDER - lag : -lag] for lag in range(1, AR_ORDER + 1)])
    prior = norm.logpdf(u[:-1], 0, 10).sum() + cauchy.logpdf(scale, 0, 2.5) + u[-1]
    return prior + norm.logpdf(series[AR_ORDER:], u[0] + u[1:-1] @ lags, scale).sum()


def log_populations(rates: Array, initial: Array, num_years: int) -> Array:
    """The logs of both populations, from the `initial` logs on, a year apart."""
    size = 1 / _STEPS_PER_YEAR
    growth, coupling = jnp.stack([rates[0], -rates[2]]), jnp.stack([-rates[1], rates[3]])

    def slope(logs: Array) -> Array:
        return growth + coupling * jnp.exp(logs[::-1])

    def runge_kutta(logs: Array, _: None) -> tuple[Array, Array]:
        first = slope(logs)
        second = slope(logs + size / 2 * first)
        third = slope(logs + size / 2 * second)
        fourth = slope(logs + size * third)
        logs += size / 6 * (first + 2 * second + 2 * third + fourth)
        return logs, logs

    path = lax.scan(runge_kutta, initial, length=_STEPS_PER_YEAR * num_years)[1]
    return jnp.vstack([initial, path[_STEPS_PER_YEAR - 1 :: _STEPS_PER_YEAR]])


def _lotka_volterra(u: Array, data: Data) -> Array:
    rates = jnp.exp(u[:4])
    predicted = log_populations(rates, u[4:6], len(data["ts"]))
    observed = jnp.log(jnp.vstack([data["y_init"], data["y"]]))
    prior = norm.logpdf(rates, jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05]))
    prior = prior.sum() + u[:4].sum() + norm.logpdf(u[4:6], np.log(10)).sum()
    prior += norm.logpdf(u[6:], -1).sum()
    return prior + norm.logpdf(observed, predicted, jnp.exp(u[6:])[None]).sum()


class Model(NamedTuple):
    """`parameters` maps u to the values that the reference describes."""

    file: str
    dim: int
    logdensity_fn: Callable[[Array, Data], Array]
    parameters: Callable[[Array, Data], Array]


MODELS = {
    "eight schools": Model(
        "eight_schools-eight_schools_noncentered", 10, _eight_schools, _eight_schools_parameters
    ),
    "kid scores": Model("kidiq-kidscore_interaction", 5, _kid_scores, _last_is_scale),
    "earnings": Model("earnings-earn_height", 3, _earnings, _last_is_scale),
    "GARCH": Model("garch-garch11", 4, _garch, _garch_parameters),
    "mixture": Model("low_dim_gauss_mix-low_dim_gauss_mix", 5, _mixture, _mixture_parameters),
    "Poisson GP": Model("gp_pois_regr-gp_pois_regr", 13, _poisson_process, _process_parameters),
    "AR(5)": Model("arK-arK", 7, _autoregression, _last_is_scale),
    "Lotka-Volterra": Model(
        "hudson_lynx_hare-lotka_volterra", 8, _lotka_volterra, lambda u, data: jnp.exp(u)
    ),
}


class Posterior(NamedTuple):
    """A model with its data, and the reference means and sds of its parameters."""

    model: Model
    data: Data
    mean: np.ndarray
    sd: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.model.dim)

    def errors(self, draws: Array) -> tuple[float, float]:
        """The errors of draws of u."""
        return self.errors_of(jax.vmap(self.model.parameters, (0, None))(draws, self.data))

    def errors_of(self, parameters: Array) -> tuple[float, float]:
        """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
        values = np.asarray(parameters)
        mean_errors = np.abs(values.mean(axis=0) - self.mean) / self.sd
        return float(mean_errors.max()), float(np.abs(values.std(axis=0) / self.sd - 1).max())


def load(folder: Path, name: str) -> Posterior:
    """Read one posterior's JSON file."""
    model = MODELS[name]
    content = json.loads((folder / f"{model.file}.json").read_text())
    data = {field: jnp.asarray(values, float) for field, values in content["data"].items()}
    return Posterior(model, data, *(np.array(content["reference"][key]) for key in ("mean", "sd")))
