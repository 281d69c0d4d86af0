"""The eight posteriors as NumPyro models.

Each records the values that its reference describes in a site named `parameters`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from numpyro import deterministic, factor, sample
from numpyro.distributions import constraints

from benchmarks.posterior_models import AR_ORDER, log_populations

Data = dict[str, Any]


def _flat(support: Any = constraints.real, shape: tuple[int, ...] = ()) -> Any:
    return dist.ImproperUniform(support, (), shape)


def _record(*values: Any) -> None:
    deterministic("parameters", jnp.hstack(values))


def eight_schools(data: Data) -> None:
    mean, scale = sample("mean", dist.Normal(0, 5)), sample("scale", dist.HalfCauchy(5))
    effects = mean + scale * sample("offsets", dist.Normal().expand([8]))
    sample("y", dist.Normal(effects, data["sigma"]), obs=data["y"])
    _record(effects, mean, scale)


def kid_scores(data: Data) -> None:
    school, iq = data["mom_hs"], data["mom_iq"]
    slopes, scale = sample("slopes", _flat(shape=(4,))), sample("scale", dist.HalfCauchy(2.5))
    mean = slopes[0] + slopes[1] * school + slopes[2] * iq + slopes[3] * school * iq
    sample("y", dist.Normal(mean, scale), obs=data["kid_score"])
    _record(slopes, scale)


def earnings(data: Data) -> None:
    slopes, scale = (
        sample("slopes", _flat(shape=(2,))),
        sample("scale", _flat(constraints.positive)),
    )
    sample("y", dist.Normal(slopes[0] + slopes[1] * data["height"], scale), obs=data["earn"])
    _record(slopes, scale)


def garch(data: Data) -> None:
    mean, base = sample("mean", _flat()), sample("base", _flat(constraints.positive))
    reaction = sample("reaction", dist.Uniform(0, 1))
    memory = sample("memory", _flat(constraints.interval(0, 1 - reaction)))

    def step(variance: Any, value: Any) -> tuple[Any, Any]:
        return base + reaction * (value - mean) ** 2 + memory * variance, variance

    variances = lax.scan(step, data["sigma1"] ** 2, data["y"])[1]
    sample("y", dist.Normal(mean, jnp.sqrt(variances)), obs=data["y"])
    _record(mean, base, reaction, memory)


def mixture(data: Data) -> None:
    means = sample("means", _flat(constraints.ordered_vector, (2,)))
    factor("prior", dist.Normal(0, 2).log_prob(means).sum())
    scales, share = (
        sample("scales", dist.HalfNormal(2).expand([2])),
        sample("share", dist.Beta(5, 5)),
    )
    labels = dist.Categorical(jnp.stack([share, 1 - share]))
    sample("y", dist.MixtureSameFamily(labels, dist.Normal(means, scales)), obs=data["y"])
    _record(means, scales, share)


def poisson_process(data: Data) -> None:
    length, amplitude = sample("length", dist.Gamma(25, 4)), sample("amplitude", dist.HalfNormal(2))
    gaps = data["x"][:, None] - data["x"][None]
    covariance = amplitude**2 * jnp.exp(-0.5 * (gaps / length) ** 2) + 1e-10 * np.eye(len(gaps))
    field = jnp.linalg.cholesky(covariance) @ sample("offsets", dist.Normal().expand([len(gaps)]))
    sample("k", dist.Poisson(jnp.exp(field)), obs=data["k"].astype(int))
    _record(length, amplitude, field)


def autoregression(data: Data) -> None:
    series = data["y"]
    slopes = sample("slopes", dist.Normal(0, 10).expand([1 + AR_ORDER]))
    scale = sample("scale", dist.HalfCauchy(2.5))
    lags = np.stack([series[AR_ORDER - lag : -lag] for lag in range(1, AR_ORDER + 1)])
    sample("y", dist.Normal(slopes[0] + slopes[1:] @ lags, scale), obs=series[AR_ORDER:])
    _record(slopes, scale)


def lotka_volterra(data: Data) -> None:
    centres, widths = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    rates = sample("rates", dist.TruncatedNormal(centres, widths, low=0))
    initial = sample("initial", dist.LogNormal(np.log(10)).expand([2]))
    scales = sample("scales", dist.LogNormal(-1).expand([2]))
    predicted = log_populations(rates, jnp.log(initial), len(data["ts"]))
    sample("y", dist.LogNormal(predicted, scales), obs=np.vstack([data["y_init"], data["y"]]))
    _record(rates, initial, scales)


NUMPYRO_MODELS = {
    "eight schools": eight_schools,
    "kid scores": kid_scores,
    "earnings": earnings,
    "GARCH": garch,
    "mixture": mixture,
    "Poisson GP": poisson_process,
    "AR(5)": autoregression,
    "Lotka-Volterra": lotka_volterra,
}
