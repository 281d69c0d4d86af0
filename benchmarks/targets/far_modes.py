"""Modes that are narrow, and far from the one that the start leads to."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm

import iterlap_jax as il
from benchmarks.targets import shapes
from benchmarks.targets.case import Answer, Case, Random, linear_posterior, log_uniform, mixed

_NUM_CELLS = 100_000


def wave(xp: Any, t: Any, a: Any, b: Any, f: Any) -> Any:
    return a * xp.sin(2 * np.pi * f * t) + b * xp.cos(2 * np.pi * f * t)


def sinusoid_model(t: Any, y: Any) -> None:
    f = numpyro.sample("f", dist.Uniform(0, 0.5))
    a, b = (numpyro.sample(name, dist.Normal(0, 3)) for name in "ab")
    numpyro.sample("y", dist.Normal(wave(jnp, t, a, b, f), 1), obs=y)


def sinusoid_density(p: dict[str, Any], t: Any, y: Any) -> Any:
    prior = np.log(2) + norm.logpdf(p["a"], 0, 3) + norm.logpdf(p["b"], 0, 3)
    return prior + norm.logpdf(y, wave(jnp, t, **p)).sum()


def _over_a_line(design: Any, y: Any, line: Any) -> Answer:
    """Amplitudes with N(0, 3) priors, then a parameter that is uniform on `line`."""
    log_z, means, variances = linear_posterior(design, y, 3.0, 1.0)
    means, variances = np.column_stack([means, line]), np.column_stack([variances, 0 * line])
    return mixed(log_z - np.log(len(line)), means, variances)


def sinusoid_answer(t: Any, y: Any) -> Answer:
    f = (np.arange(_NUM_CELLS) + 0.5) * 0.5 / _NUM_CELLS
    angles = 2 * np.pi * f[:, None] * t
    return _over_a_line(np.stack([np.sin(angles), np.cos(angles)], axis=-1), y, f)


def sinusoid(random: Random, is_model: bool) -> Case:
    """An unknown frequency, from 50 points that span 100 to 2,000 time units."""
    t = log_uniform(random, 100, 2000) * random.uniform(-0.5, 0.5, 50)
    angles = 2 * np.pi * (random.uniform(0.01, 0.49) * t + random.uniform())
    y = random.uniform(1.2, 3) * np.sin(angles) + random.normal(size=50)
    fit = functools.partial(il.fit_numpyro, sinusoid_model, args=(t, y))
    if not is_model:
        start, bounds = {"a": 1, "b": 1, "f": 0.25}, {"f": il.interval(0, 0.5)}
        fit = functools.partial(il.fit, sinusoid_density, start, args=(t, y), constraints=bounds)
    return Case(fit, sinusoid_answer(t, y))


def _line_model(x: Any, y: Any, width: float) -> None:
    height = numpyro.sample("height", dist.Normal(0, 3))
    place = numpyro.sample("place", dist.Uniform(0, 1))
    numpyro.sample("y", dist.Normal(height * jnp.exp(-0.5 * ((x - place) / width) ** 2), 1), obs=y)


def spectral_line(random: Random) -> Case:
    """The place and height of one line in a noisy spectrum."""
    x, width = np.linspace(0, 1, 400), log_uniform(random, 0.003, 0.02)

    def profile(place: Any) -> Any:
        return np.exp(-0.5 * ((x - place) / width) ** 2)

    y = random.uniform(3, 8) * profile(random.uniform(0.05, 0.95)) + random.normal(size=len(x))
    places = (np.arange(20_000) + 0.5) / 20_000
    answer = _over_a_line(profile(places[:, None])[..., None], y, places)
    return Case(functools.partial(il.fit_numpyro, _line_model, args=(x, y, width)), answer)


def _spike(random: Random, dim: int) -> tuple[Any, Any, Any]:
    """A standard normal, and 10 to 200 sds away a mode 0.03 to 0.5 times as wide."""
    centre = shapes.directions(random, 1, dim) * log_uniform(random, 10, 200)
    widths, share = np.ones((2, dim)), random.uniform(0.2, 0.8)
    widths[1] = log_uniform(random, 0.03, 0.5)
    return shapes.gaussians(np.vstack([0 * centre, centre]), widths, np.array([1 - share, share]))


def unbounded_spike(random: Random, dim: int) -> Case:
    return shapes.mapped(random, *_spike(random, dim))


def bounded_spike(random: Random, dim: int) -> Case:
    density, mean, covariance = _spike(random, dim)
    sd = np.sqrt(np.diag(covariance))
    reach = 2.1 * sd.max() + 8
    box = il.interval(
        mean - reach * random.uniform(1, 2, dim), mean + reach * random.uniform(1, 2, dim)
    )
    fit = functools.partial(il.fit, density, random.normal(size=dim), constraints=box)
    return Case(fit, Answer(0.0, mean, sd))


KINDS = {
    "sinusoid, model": functools.partial(sinusoid, is_model=True),
    "sinusoid, density": functools.partial(sinusoid, is_model=False),
    "spectral line": spectral_line,
    **shapes.by_dim(bounded_spike, "spike in a box, ", (1, 2, 4)),
    **shapes.by_dim(unbounded_spike, "spike without bounds, ", (1, 2, 4)),
}
