"""Multilevel models as people write them, with parameters and data drawn from their own priors.

Each is written once, against a `Writer`: a simulator on NumPy, NumPyro or PyMC.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import interpolate, special

from benchmarks.targets.case import Random, log_uniform

LIKELIHOODS = ("Gaussian", "Student-t", "binary", "counts", "gamma", "beta", "censored")
STRUCTURES = ("intercepts", "gamma intercepts", "slopes", "crossed", "nested", "series", "spline")
_MAX_KNOTS, _DF, _LIMIT = 40, 4, 0.5


class Design(NamedTuple):
    """All that is fixed before the parameters are drawn."""

    likelihood: str
    structure: str
    is_centred: bool
    library: str
    num_groups: int
    spread: float  # Of the half-normal prior of each group-level scale.
    group: np.ndarray
    other: np.ndarray  # A second factor.
    x: np.ndarray

    def __str__(self) -> str:
        return (
            f"{self.library}, {self.likelihood}, {'' if self.is_centred else 'non-'}centred "
            f"{self.structure}, {self.num_groups} groups, {len(self.x)} rows, spread {self.spread}"
        )


def draw_design(random: Random, number: int) -> Design:
    """Any 49 consecutive numbers have every pair of a likelihood and a structure."""
    num_groups = round(log_uniform(random, 3, 3000))
    # Some groups are empty, and some have one row.
    sizes = random.poisson(log_uniform(random, 1.5, 10) * random.gamma(3, 1 / 3, num_groups))
    group = np.repeat(np.arange(num_groups), sizes + (np.arange(num_groups) == 2))
    num_others = round(log_uniform(random, 3, 30))
    return Design(
        LIKELIHOODS[number % len(LIKELIHOODS)],
        STRUCTURES[number // len(LIKELIHOODS) % len(STRUCTURES)],
        bool(random.integers(2)),
        "PyMC" if random.random() < 1 / 3 else "NumPyro",
        num_groups,
        float(random.choice([0.03, 0.3, 1])),
        group,
        np.append(num_others - 1, random.integers(num_others, size=len(group) - 1)),
        random.normal(size=len(group)),
    )


def write(design: Design, w: Any, y: Any = None) -> Any:
    """The model. Its main latent site is "effect", and its main group-level scale is "scale"."""
    predictor = w.normal("intercept", 0, 1) + w.normal("slope", 0, 0.5) * design.x
    predictor = predictor + _effects(design, w)
    if design.likelihood == "binary":
        return w.binary(predictor, y)
    if design.likelihood == "counts":
        return w.counts(w.exp(predictor), y)
    if design.likelihood == "gamma":
        shape = w.gamma("noise", 8, 2)
        return w.gamma("y", shape, shape * w.exp(-predictor), y=y)
    if design.likelihood == "beta":
        precision, mean = w.gamma("noise", 8, 0.4), w.sigmoid(predictor)
        return w.beta(precision * mean, precision * (1 - mean), y)
    noise = w.gamma("noise", 4, 5)
    if design.likelihood == "Gaussian":
        return w.normal("y", predictor, noise, y=y)
    return (w.student if design.likelihood == "Student-t" else w.censored)(predictor, noise, y)


def _effects(design: Design, w: Any) -> Any:
    size, group = design.num_groups, design.group

    def factor(name: str, scale: Any, size: int, mean: Any = 0) -> Any:
        if design.is_centred:
            return w.normal(name, mean, scale, (size,))
        return mean + scale * w.normal(name, 0, 1, (size,))

    def scale(name: str = "scale", shrinkage: float = 1) -> Any:
        return w.half_normal(name, design.spread / shrinkage)

    if design.structure == "intercepts":
        return factor("effect", scale(), size)[group]
    if design.structure == "gamma intercepts":
        shape = 1 + w.half_normal("scale", design.spread) ** -2
        effect = w.gamma("effect", shape, shape if design.is_centred else 1, (size,))
        return w.log(effect if design.is_centred else effect / shape)[group]
    if design.structure == "slopes":
        # Two effects have one correlation, and this is its LKJ(2) prior.
        first, second, r = scale(), scale("other scale", 2), 2 * w.beta(2, 2, name="share") - 1
        root = w.stack([w.stack([first, 0 * r]), second * w.stack([r, (1 - r**2) ** 0.5])])
        if design.is_centred:
            effect = w.correlated("effect", root, size)
        else:
            effect = w.normal("effect", 0, 1, (size, 2)) @ root.T
        return effect[group, 0] + effect[group, 1] * design.x
    if design.structure == "crossed":
        others = factor("other", scale("other scale"), design.other[0] + 1)
        return factor("effect", scale(), size)[group] + others[design.other]
    if design.structure == "nested":
        parents = np.arange(size) % max(2, size // 6)
        others = factor("other", scale("other scale"), parents.max() + 1)
        return factor("effect", scale(), size, others[parents])[group]
    if design.structure == "series":
        step = scale(shrinkage=math.sqrt(size) / 2)
        if design.is_centred:
            return w.walk("effect", step, size)[group]
        return w.cumsum(step * w.normal("effect", 0, 1, (size,)))[group]
    count = min(size + 1, _MAX_KNOTS)
    knots = np.arange(-3, count + 1) / (count - 3)
    basis = interpolate.BSpline.design_matrix((group + 0.5) / size, knots, 3).toarray()
    return w.dot(basis, factor("effect", scale(), count))


class Simulator:
    """It keeps the true values."""

    exp, log, sigmoid = np.exp, np.log, special.expit
    stack, cumsum, dot = map(staticmethod, (np.stack, np.cumsum, np.dot))

    def __init__(self, random: Random) -> None:
        self.random, self.truth = random, {}

    def normal(self, name: str, mean: Any, sd: Any, shape: Any = None, y: Any = None) -> Any:
        return self.truth.setdefault(name, self.random.normal(mean, sd, shape))

    def half_normal(self, name: str, sd: float) -> Any:
        return self.truth.setdefault(name, abs(self.random.normal(0, sd)))

    def gamma(self, name: str, a: Any, rate: Any, shape: Any = None, y: Any = None) -> Any:
        return self.truth.setdefault(name, self.random.gamma(a, 1 / rate, shape))

    def beta(self, a: Any, b: Any, y: Any = None, name: str = "y") -> Any:
        # No proportion is recorded as 0 or 1.
        return self.truth.setdefault(name, np.clip(self.random.beta(a, b), 1e-30, 1 - 1e-7))

    def correlated(self, name: str, root: Any, size: int) -> Any:
        return self.truth.setdefault(name, self.random.normal(size=(size, 2)) @ root.T)

    def walk(self, name: str, sd: Any, size: int) -> Any:
        return self.truth.setdefault(name, np.cumsum(self.random.normal(0, sd, size)))

    def binary(self, logits: Any, y: Any) -> Any:
        return self.random.binomial(1, special.expit(logits))

    def counts(self, rate: Any, y: Any) -> Any:
        return self.random.poisson(rate)

    def student(self, mean: Any, scale: Any, y: Any) -> Any:
        return mean + scale * self.random.standard_t(_DF, len(mean))

    def censored(self, mean: Any, sd: Any, y: Any) -> Any:
        return np.minimum(self.random.normal(mean, sd), _LIMIT)


class InNumPyro:
    exp, log, sigmoid, stack, cumsum, dot = map(
        staticmethod, (jnp.exp, jnp.log, jax.nn.sigmoid, jnp.stack, jnp.cumsum, jnp.dot)
    )

    def normal(self, name: str, mean: Any, sd: Any, shape: Any = None, y: Any = None) -> Any:
        prior = dist.Normal(mean, sd)
        return numpyro.sample(name, prior.expand(shape) if shape else prior, obs=y)

    def half_normal(self, name: str, sd: float) -> Any:
        return numpyro.sample(name, dist.HalfNormal(sd))

    def gamma(self, name: str, a: Any, rate: Any, shape: Any = None, y: Any = None) -> Any:
        prior = dist.Gamma(a, rate)
        return numpyro.sample(name, prior.expand(shape) if shape else prior, obs=y)

    def beta(self, a: Any, b: Any, y: Any = None, name: str = "y") -> Any:
        return numpyro.sample(name, dist.Beta(a, b), obs=y)

    def correlated(self, name: str, root: Any, size: int) -> Any:
        prior = dist.MultivariateNormal(jnp.zeros(2), scale_tril=root)
        return numpyro.sample(name, prior.expand((size,)))

    def walk(self, name: str, sd: Any, size: int) -> Any:
        return numpyro.sample(name, dist.GaussianRandomWalk(sd, size))

    def binary(self, logits: Any, y: Any) -> None:
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)

    def counts(self, rate: Any, y: Any) -> None:
        numpyro.sample("y", dist.Poisson(rate), obs=y)

    def student(self, mean: Any, scale: Any, y: Any) -> None:
        numpyro.sample("y", dist.StudentT(_DF, mean, scale), obs=y)

    def censored(self, mean: Any, sd: Any, y: Any) -> None:
        beyond = jax.scipy.special.log_ndtr((mean - _LIMIT) / sd)
        numpyro.factor("y", jnp.where(y < _LIMIT, dist.Normal(mean, sd).log_prob(y), beyond))


class InPyMC:
    def __init__(self) -> None:
        import pymc

        self.pm = pymc
        for name in ("exp", "log", "sigmoid", "stack", "cumsum", "dot"):
            setattr(self, name, getattr(pymc.math, name))

    def normal(self, name: str, mean: Any, sd: Any, shape: Any = None, y: Any = None) -> Any:
        return self.pm.Normal(name, mean, sd, shape=shape, observed=y)

    def half_normal(self, name: str, sd: float) -> Any:
        return self.pm.HalfNormal(name, sd)

    def gamma(self, name: str, a: Any, rate: Any, shape: Any = None, y: Any = None) -> Any:
        return self.pm.Gamma(name, a, rate, shape=shape, observed=y)

    def beta(self, a: Any, b: Any, y: Any = None, name: str = "y") -> Any:
        return self.pm.Beta(name, a, b, observed=y)

    def correlated(self, name: str, root: Any, size: int) -> Any:
        return self.pm.MvNormal(name, np.zeros(2), chol=root, shape=(size, 2))

    def walk(self, name: str, sd: Any, size: int) -> Any:
        first = self.pm.Normal.dist(0, sd)
        return self.pm.GaussianRandomWalk(name, sigma=sd, init_dist=first, shape=size)

    def binary(self, logits: Any, y: Any) -> None:
        self.pm.Bernoulli("y", logit_p=logits, observed=y)

    def counts(self, rate: Any, y: Any) -> None:
        self.pm.Poisson("y", rate, observed=y)

    def student(self, mean: Any, scale: Any, y: Any) -> None:
        self.pm.StudentT("y", nu=_DF, mu=mean, sigma=scale, observed=y)

    def censored(self, mean: Any, sd: Any, y: Any) -> None:
        self.pm.Censored("y", self.pm.Normal.dist(mean, sd), None, _LIMIT, observed=y)
