"""Hierarchical NumPyro models of any size, with simulated data and exact answers.

Every location has a standard normal prior, and every scale a standard log-normal one. So on the
unconstrained scale all outer parameters are standard normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jax.scipy.stats import norm, poisson
from numpyro import factor, plate, sample
from numpyro.distributions import constraints

from benchmarks import exact

NUM_ITEMS = 30


class Case(NamedTuple):
    model: Callable[[], None]
    solve: exact.Solve
    truth: Any  # Where the search of `solve` starts.
    order: int  # Of the outer quadrature, for thousands of groups.

    def answer(self, order: int | None = None) -> exact.Answer:
        return exact.integrate(self.solve, self.truth, order or self.order)


def _location(name: str) -> Any:
    return sample(name, dist.Normal())


def _scale(name: str) -> Any:
    return sample(name, dist.LogNormal())


def _known(**values: Any) -> exact.Moments:
    return {name: (value, 0 * value) for name, value in values.items()}


def counts(size: int) -> Case:
    """Five counts in each group, with a covariate. Centred."""
    random, group = np.random.default_rng(1), np.repeat(np.arange(size), 5)
    x = random.normal(size=len(group))
    y = random.poisson(np.exp(random.normal(0.2, 0.8, size)[group] + 0.3 * x))

    def model() -> None:
        mean, slope, scale = _location("mean"), _location("slope"), _scale("scale")
        with plate("groups", size):
            effects = sample("effects", dist.Normal(mean, scale))
        sample("y", dist.Poisson(jnp.exp(effects[group] + slope * x)), obs=y)

    def solve(point: jax.Array) -> Any:
        mean, slope, scale = point[0], point[1], jnp.exp(point[2])
        exposure, totals = jnp.exp(slope * x).reshape(size, 5).sum(1), y.reshape(size, 5).sum(1)

        def of_group(effects: jax.Array) -> jax.Array:
            effects = effects[:, 0]
            return (
                norm.logpdf(effects, mean, scale) + totals * effects - exposure * jnp.exp(effects)
            )

        masses, means, variances = exact.integrate_groups(of_group, jnp.zeros((size, 1)), 31)
        value = masses.sum() + slope * (x @ y) - gammaln(y + 1.0).sum() + norm.logpdf(point).sum()
        moments = _known(mean=mean, slope=slope, scale=scale)
        return value, moments | {"effects": (means[:, 0], variances[:, 0])}

    return Case(model, solve, [0.2, 0.3, -0.2], 5)


def binary(size: int) -> Case:
    """Four binary outcomes in each group, where Laplace's bias is large. Not centred."""
    random, group = np.random.default_rng(2), np.repeat(np.arange(size), 4)
    x = random.normal(size=len(group))
    y = 1 * (random.logistic(size=len(x)) < random.normal(-0.5, 1.5, size)[group] + 0.7 * x)

    def model() -> None:
        mean, slope, scale = _location("mean"), _location("slope"), _scale("scale")
        with plate("groups", size):
            offsets = _location("offsets")
        sample("y", dist.Bernoulli(logits=mean + scale * offsets[group] + slope * x), obs=y)

    def solve(point: jax.Array) -> Any:
        mean, slope, scale = point[0], point[1], jnp.exp(point[2])

        def of_group(offsets: jax.Array) -> jax.Array:
            logits = mean + scale * offsets + slope * x.reshape(size, 4)
            fits = jax.nn.log_sigmoid((2 * y.reshape(size, 4) - 1) * logits)
            return norm.logpdf(offsets[:, 0]) + fits.sum(axis=1)

        masses, means, variances = exact.integrate_groups(of_group, jnp.zeros((size, 1)), 31)
        moments = _known(mean=mean, slope=slope, scale=scale)
        value = masses.sum() + norm.logpdf(point).sum()
        return value, moments | {"offsets": (means[:, 0], variances[:, 0])}

    return Case(model, solve, [-0.5, 0.7, 0.4], 5)


def _simulate_states(random: np.random.Generator, size: int, shock: float) -> np.ndarray:
    states = np.empty(size)
    states[0] = random.normal() * shock / np.sqrt(1 - 0.9**2)
    for step in range(1, size):
        states[step] = 0.9 * states[step - 1] + shock * random.normal()
    return states


def _autoregression(size: int) -> Any:
    memory, shock = jnp.tanh(_location("memory")), _scale("shock")
    states = sample("states", dist.ImproperUniform(constraints.real, (), (size,)))
    first = dist.Normal(0, shock / jnp.sqrt(1 - memory**2)).log_prob(states[0])
    factor("steps", first + dist.Normal(memory * states[:-1], shock).log_prob(states[1:]).sum())
    return states


def state_space(size: int) -> Case:
    """An AR(1) state, seen with Gaussian noise."""
    random = np.random.default_rng(3)
    y = _simulate_states(random, size, 0.5) + random.normal(size=size)

    def model() -> None:
        sample("y", dist.Normal(_autoregression(size), _scale("noise")), obs=y)

    def solve(point: jax.Array) -> Any:
        shock, noise = jnp.exp(point[1:])
        value, *states = exact.kalman_smoother(y, jnp.tanh(point[0]), shock, noise)
        moments = _known(memory=point[0], shock=shock, noise=noise)
        return value + norm.logpdf(point).sum(), moments | {"states": tuple(states)}

    return Case(model, solve, [1.5, -0.7, 0], 5)


def volatility(size: int) -> Case:
    """Stochastic volatility: an AR(1) state is the log variance of the data."""
    random, grid = np.random.default_rng(4), np.linspace(-5, 5, 81)
    y = np.exp(_simulate_states(random, size, 0.3) / 2) * random.normal(size=size)

    def model() -> None:
        states = _autoregression(size)
        sample("y", dist.Normal(0, _scale("noise") * jnp.exp(states / 2)), obs=y)

    def solve(point: jax.Array) -> Any:
        shock, noise = jnp.exp(point[1:])
        fits = norm.logpdf(y[:, None], 0, noise * np.exp(grid / 2))
        value, *states = exact.grid_smoother(fits, grid, jnp.tanh(point[0]), shock)
        moments = _known(memory=point[0], shock=shock, noise=noise)
        return value + norm.logpdf(point).sum(), moments | {"states": tuple(states)}

    return Case(model, solve, [1.5, -1.2, 0], 5)


def count_series(size: int) -> Case:
    """An AR(1) state is the log rate of counts."""
    random, grid = np.random.default_rng(9), np.linspace(-5, 5, 101)
    y = random.poisson(np.exp(1 + _simulate_states(random, size, 0.4)))

    def model() -> None:
        sample("y", dist.Poisson(jnp.exp(_autoregression(size) + _location("level"))), obs=y)

    def solve(point: jax.Array) -> Any:
        shock, level = jnp.exp(point[1]), point[2]
        fits = poisson.logpmf(y[:, None], jnp.exp(level + grid))
        value, *states = exact.grid_smoother(fits, grid, jnp.tanh(point[0]), shock)
        moments = _known(memory=point[0], shock=shock, level=level)
        return value + norm.logpdf(point).sum(), moments | {"states": tuple(states)}

    return Case(model, solve, [1.5, -0.9, 1], 5)


def _crossed_effects(size: int) -> Any:
    subject, item = np.indices((size, NUM_ITEMS)).reshape(2, -1)
    mean, subject_scale, item_scale = _location("mean"), _scale("by_subject"), _scale("by_item")
    with plate("subjects", size):
        abilities = sample("abilities", dist.Normal(0, subject_scale))
    with plate("items", NUM_ITEMS):
        easiness = mean + item_scale * _location("offsets")
    return abilities[subject] + easiness[item]


def crossed(size: int) -> Case:
    """Every subject scores on each of 30 items. The items are not centred."""
    random = np.random.default_rng(5)
    y = random.normal(0.5, 0.6, NUM_ITEMS) + random.normal(0, 0.8, (size, 1))
    y = y + random.normal(size=y.shape)

    def model() -> None:
        sample("y", dist.Normal(_crossed_effects(size), _scale("noise")), obs=y.ravel())

    def solve(point: jax.Array) -> Any:
        # A balanced design splits into four orthogonal spaces, as in the analysis of variance.
        subjects, items, noise = jnp.exp(2 * point[1:])
        rows, columns, level = y.mean(1) - y.mean(), y.mean(0) - y.mean(), y.mean() - point[0]
        of_rows, of_columns = noise + NUM_ITEMS * subjects, noise + size * items
        of_level = of_rows + of_columns - noise
        spaces = (
            ((size - 1) * (NUM_ITEMS - 1), np.sum((y - y.mean(0) - rows[:, None]) ** 2), noise),
            (size - 1, NUM_ITEMS * rows @ rows, of_rows),
            (NUM_ITEMS - 1, size * columns @ columns, of_columns),
            (1, y.size * level**2, of_level),
        )
        value = sum(-(n * jnp.log(2 * np.pi * v) + squares / v) / 2 for n, squares, v in spaces)

        def effects(prior: Any, contrasts: np.ndarray, variance: Any) -> tuple[Any, Any]:
            count = len(contrasts)
            weight = prior * y.size / count
            explained = (1 - 1 / count) / variance + 1 / (count * of_level)
            mean = weight * (contrasts / variance + level / of_level)
            return mean, prior * (1 - weight * explained) + 0 * mean

        mean, variance = effects(items, columns, of_columns)
        scales = dict(zip(("by_subject", "by_item", "noise"), jnp.exp(point[1:]), strict=True))
        return value + norm.logpdf(point).sum(), _known(mean=point[0], **scales) | {
            "abilities": effects(subjects, rows, of_rows),
            "offsets": (mean / items**0.5, variance / items),
        }

    return Case(model, solve, [0.5, -0.2, -0.5, 0], 7)


def crossed_binary(size: int) -> Case:
    """The same design with right or wrong answers: Rasch's model."""
    random = np.random.default_rng(6)
    logits = random.normal(0.5, 1, NUM_ITEMS) + random.normal(0, 1.2, (size, 1))
    y = 1 * (random.logistic(size=logits.shape) < logits)

    def model() -> None:
        sample("y", dist.Bernoulli(logits=_crossed_effects(size)), obs=y.ravel())

    def solve(point: jax.Array) -> Any:
        # A subject's score is sufficient, so there is one integral for each score.
        mean, (subjects, items), easiness = point[0], jnp.exp(point[1:3]), point[3:]
        grid, scores = np.linspace(-8, 8, 161), y.sum(axis=1)
        base = norm.logpdf(grid, 0, subjects) - jax.nn.softplus(grid + easiness[:, None]).sum(0)
        terms = base + np.arange(NUM_ITEMS + 1)[:, None] * grid + np.log(grid[1] - grid[0])
        means, squares = (jax.nn.softmax(terms, axis=1) @ grid**power for power in (1, 2))
        value = jax.nn.logsumexp(terms, axis=1)[scores].sum() + y.sum(axis=0) @ easiness
        value += norm.logpdf(easiness, mean, items).sum() + norm.logpdf(point[:3]).sum()
        offsets = (easiness - mean) / items
        moments = _known(mean=mean, by_subject=subjects, by_item=items, offsets=offsets)
        return value, moments | {"abilities": (means[scores], (squares - means**2)[scores])}

    return Case(model, solve, np.r_[0.5, 0.2, 0, logits.mean(axis=0)], 0)


def _slopes(size: int, seed: int, respond: Any, likelihood: Any, inner_order: int) -> Case:
    random, group = np.random.default_rng(seed), np.repeat(np.arange(size), 6)
    x = random.normal(size=len(group))
    lines = random.multivariate_normal([0.5, 0.2], [[0.49, 0.14], [0.14, 0.16]], size)
    y = respond(random, lines[group, 0] + lines[group, 1] * x)

    def prior(means: Any, scales: Any, link: Any) -> Any:
        lower = jnp.array([[1, 0], [jnp.tanh(link), 1 / jnp.cosh(link)]])
        return dist.MultivariateNormal(means, scale_tril=scales[:, None] * lower)

    def model() -> None:
        means = sample("means", dist.Normal().expand([2]).to_event(1))
        scales = sample("scales", dist.LogNormal().expand([2]).to_event(1))
        of_lines = prior(means, scales, _location("link"))
        with plate("groups", size):
            lines = sample("lines", of_lines)
        sample("y", likelihood(lines[group, 0] + lines[group, 1] * x), obs=y)

    def solve(point: jax.Array) -> Any:
        means, scales, link = point[:2], jnp.exp(point[2:4]), point[4]

        def of_group(lines: jax.Array) -> jax.Array:
            first, second = ((lines - means) / scales).T
            own = norm.logpdf(first) + norm.logpdf(
                second, jnp.tanh(link) * first, 1 / jnp.cosh(link)
            )
            predicted = lines[:, :1] + lines[:, 1:] * x.reshape(size, 6)
            return (
                own - point[2:4].sum() + likelihood(predicted).log_prob(y.reshape(size, 6)).sum(1)
            )

        masses, *lines = exact.integrate_groups(of_group, jnp.zeros((size, 2)), inner_order)
        moments = _known(means=means, scales=scales, link=link) | {"lines": tuple(lines)}
        return masses.sum() + norm.logpdf(point).sum(), moments

    return Case(model, solve, [0.5, 0.2, -0.35, -0.9, 0.55], 3)


def slopes(size: int) -> Case:
    """Correlated intercepts and slopes, with six Gaussian responses in each group."""
    return _slopes(size, 7, lambda random, mean: random.normal(mean), dist.Normal, 3)


def count_slopes(size: int) -> Case:
    """The same with counts."""

    def likelihood(predicted: Any) -> Any:
        return dist.Poisson(jnp.exp(predicted))

    return _slopes(size, 8, lambda random, mean: random.poisson(np.exp(mean)), likelihood, 13)


# Each with its number of groups, steps or subjects.
CASES = {
    "counts": (counts, 10_000),
    "binary": (binary, 10_000),
    "state space": (state_space, 10_000),
    "volatility": (volatility, 10_000),
    "count series": (count_series, 10_000),
    "crossed": (crossed, 2_000),
    "crossed binary": (crossed_binary, 2_000),
    "slopes": (slopes, 4_000),
    "count slopes": (count_slopes, 4_000),
}
