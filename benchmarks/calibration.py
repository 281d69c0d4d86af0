"""Is `reliable` honest? Default fits of generated targets whose evidence is known.

Every target is a normalised density of z, seen through a random affine map x = shift + matrix z
with scales from 0.1 to 10, times a random constant. The start is a few sds from the bulk.
"""

import argparse
import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy.stats import ortho_group

import iterlap_jax as il
from benchmarks import common

DIMS = (1, 2, 3, 5, 10, 20, 50)
_NUM_MODES = 4
# Modes that differ much in shape in many dimensions are needles for any search. This family
# measures how often one is never visited, and is reported apart from the others.
_STRESS_FAMILY = "unlike modes"


def _skewed(z: Array, shape: dict[str, Array]) -> Array:
    """Logs of gamma variables."""
    concentration = shape["concentration"]
    logs = jnp.log(concentration) + z / jnp.sqrt(concentration)
    terms = concentration * logs - jnp.exp(logs) - gammaln(concentration)
    return jnp.sum(terms - 0.5 * jnp.log(concentration))


def _curved(z: Array, shape: dict[str, Array]) -> Array:
    """Each entry bends with the square of the one before; the first is warped by a sine."""
    wave = shape["wave"]
    straight = jnp.append(z[0] + wave * jnp.sin(z[0]), z[1:] - shape["bend"] * (z[:-1] ** 2 - 1))
    return norm.logpdf(straight).sum() + jnp.log1p(wave * jnp.cos(z[0]))


def _multimodal(z: Array, shape: dict[str, Array]) -> Array:
    terms = norm.logpdf(z[None], shape["centres"], shape["widths"]).sum(axis=1)
    return jax.nn.logsumexp(terms + shape["log_shares"])


def _heavy_tailed(z: Array, shape: dict[str, Array]) -> Array:
    """A multivariate t."""
    df, dim = shape["df"], z.size
    constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * jnp.log(df * jnp.pi)
    return constant - (df + dim) / 2 * jnp.log1p(z @ z / df)


FAMILIES = {
    "skewed": _skewed,
    "curved": _curved,
    "multimodal": _multimodal,
    "heavy-tailed": _heavy_tailed,
    _STRESS_FAMILY: _multimodal,
}


class Generated(NamedTuple):
    family: int
    shape: dict[str, Any]
    shift: Any
    inverse: Any
    log_scale: float


def logdensity(x: Array, target: Generated) -> Array:
    z = target.inverse @ (x - target.shift)
    return (
        jax.lax.switch(target.family, list(FAMILIES.values()), z, target.shape) + target.log_scale
    )


def generate(random: np.random.Generator, family: int, dim: int) -> tuple[Generated, Any, float]:
    """A target, a start and the exact log evidence."""

    def log_uniform(low: float, high: float, size: Any = None) -> Any:
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    # Up to five entries are far from Gaussian, as a few scale parameters are in a real model.
    concentration = log_uniform(30, 300, dim)
    concentration[:5] = log_uniform(1, 30, min(dim, 5))
    bend = np.zeros(dim - 1)
    bend[:6:2] = random.uniform(0.1, 0.8, len(bend[:6:2]))
    directions = random.standard_normal((_NUM_MODES, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    shares = random.uniform(0.2, 1, _NUM_MODES) * (np.arange(_NUM_MODES) < random.integers(2, 5))
    spread = 1.65 if list(FAMILIES)[family] == _STRESS_FAMILY else 1.2
    shape = {
        "concentration": concentration,
        "wave": random.uniform(0.1, 0.7),
        "bend": bend,
        "centres": directions * random.uniform(2, 8, (_NUM_MODES, 1)),
        "widths": log_uniform(1 / spread, spread, (_NUM_MODES, dim)),
        "log_shares": np.log(shares / shares.sum() + 1e-300),
        "df": log_uniform(3, 30),
    }
    rotation = ortho_group.rvs(dim, random_state=random) if dim > 1 else np.ones((1, 1))
    matrix = log_uniform(0.1, 10, (dim, 1)) * rotation
    shift, log_z = random.normal(0, 5, dim), random.normal(0, 20)
    log_scale = float(log_z - np.linalg.slogdet(matrix)[1])
    start = shift + matrix @ random.normal(0, 2, dim)
    return Generated(family, shape, shift, np.linalg.inv(matrix), log_scale), start, log_z


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10, help="targets per family and dimension")
    parser.add_argument("--dims", type=int, nargs="+", default=DIMS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--verbose", action="store_true", help="describe each fit that fails")
    parser.add_argument("--jit", action="store_true", help="compile the whole fit")
    options = parser.parse_args()
    common.configure(x64=not options.float32)

    counts: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(3, int))
    for dim in options.dims:
        for family, name in enumerate(FAMILIES):
            random = np.random.default_rng([options.seed, dim, family])
            for repeat in range(options.repeats):
                target, start, log_z = generate(random, family, dim)
                fit = il.fit(
                    logdensity, start, args=(target,), key=jax.random.key(repeat), jit=options.jit
                )
                error = abs(fit.log_evidence - log_z)
                wrong = bool(fit.reliable and error > max(0.05, 4 * fit.log_evidence_error))
                apart = name == _STRESS_FAMILY
                for group in [f"{name}, d = {dim}"] if apart else [name, f"d = {dim}", "all"]:
                    counts[group] += (1, int(fit.reliable), wrong)
                if options.verbose and (wrong or not fit.reliable):
                    verdict = " ".join(fit.summary().split("\n\n")[-1].split())
                    print(f"{name}, d = {dim}: log Z is off by {error:.3f}. {verdict}", flush=True)

    common.header("targets", "number", "called reliable", "wrong among the reliable")
    by_dim = [f"{prefix}d = {d}" for prefix in ("", f"{_STRESS_FAMILY}, ") for d in options.dims]
    for group in ("all", *list(FAMILIES)[:-1], *by_dim):
        total, reliable, wrong = counts[group]
        common.row(
            group, total, f"{reliable / total:.0%}", f"{wrong} ({wrong / max(reliable, 1):.1%})"
        )


if __name__ == "__main__":
    main()
