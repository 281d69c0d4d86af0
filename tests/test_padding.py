"""One padded program must compute what a function does at each true length, with its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from iterlap_jax._model.outline import outline_of
from iterlap_jax._model.ragged import Sketch, merge

POINT = np.array([0.3, -0.7, 1.1], np.float32)


def recursion(b, y, reverse=False):
    def step(level, value):
        level = b[0] * level + value / len(y)
        return level, level * b[1]

    last, path = lax.scan(step, b[2], y, reverse=reverse)
    return last + path[-1] + path @ y


def groups_of(y):
    return (y > 0).astype(int) + (y > 1)


SHARED = {
    "centred": lambda b, y: ((y - y.mean()) / y.std(ddof=1) * b[0] - b[1]) ** 2.0 / len(y),
    "extremes": lambda b, y: special.logsumexp(b[0] * y) + (b[1] * y).min() + y.argmax(),
    "product": lambda b, y: jnp.prod(1 + 0.1 * b[0] * y) + jnp.all(y > -1),
    "matrices": lambda b, y: (x := jnp.stack([y, y**2, jnp.ones_like(y)], 1)).T @ x @ b,
    "pairs": lambda b, y: jnp.exp(-b[2] * (y[:, None] - y[None]) ** 2),
    "lags": lambda b, y: (y[1:] - b[0] * y[:-1]) ** 2 + y[-1] * b[1] + y[::2].sum() + y[-2:].sum(),
    "differences": lambda b, y: jnp.diff(b[0] * y) ** 2 + y[len(y) // 2],
    "trend": lambda b, y: b[0] * y * jnp.arange(len(y)) + b[1] * y**2 * jnp.linspace(0, 1, len(y)),
    "constants": lambda b, y: b[0] * y * np.linspace(0, 1, len(y)) + np.log(len(y)),
    "sums so far": lambda b, y: (
        (z := b[0] * y).cumsum() * lax.cumsum(z, reverse=True) + z.cumsum().max()
    ),
    "risk sets": lambda b, y: b[0] * y - lax.cumlogsumexp(b[0] * y, reverse=True),
    "reversed": lambda b, y: b[0] * y[::-1] * y + jnp.roll(y, 1) * y,
    "joined": lambda b, y: jnp.concatenate([y, b, y[1:] * b[0]]).cumsum() ** 2,
    "split": lambda b, y: sum(x.cumsum().sum() ** 2 for x in jnp.split(b[0] * y, [len(y) // 2])),
    "flattened": lambda b, y: jnp.outer(b, y).ravel().cumsum().reshape(-1, 3) @ b,
    "sorted": lambda b, y: jnp.sort(b[1] * y).cumsum() + jnp.median(b[0] * y) + y[y.argsort()] * y,
    "effects": lambda b, y: (y - b[groups_of(y)]) ** 2,
    "group sums": lambda b, y: jax.ops.segment_sum(b[0] * y, groups_of(y), 3) ** 2,
    "first set": lambda b, y: (b[0] * y).at[0].set(b[1]).at[-1].add(b[2]) ** 2,
    "shifted": lambda b, y: jnp.pad(b[0] * y[1:], (1, 0)) * y,
    "links": lambda b, y: (
        jax.nn.softplus(b[0] * y) + special.xlogy(y**2, b[2]) + stats.norm.logcdf(y * b[1])
    ),
    "softmax": lambda b, y: jax.nn.softmax(b[0] * y) * y,
    "correlated": lambda b, y: stats.multivariate_normal.logpdf(jnp.outer(y, b), b, np.eye(3) + 1),
    "scan": recursion,
    "scan back": lambda b, y: recursion(b, y, reverse=True),
    "branch": lambda b, y: lax.cond(y.sum() > 0, lambda: (b[0] * y).sum(), lambda: y.mean() * b[1]),
    "loop": lambda b, y: lax.fori_loop(0, 3, lambda _, z: z - z.mean() * b[0], y) ** 2,
}
# No rule covers these, or the function itself differs by length.
APART = {
    "process": lambda b, y: jnp.linalg.cholesky(jnp.eye(len(y)) + b[2] * jnp.outer(y, y)),
    "smoothed": lambda b, y: jnp.convolve(y, b) ** 2,
    "padded": lambda b, y: jnp.pad(b[0] * y, 1).cumsum(),
    "all but the last": lambda b, y: y.at[:-1].set(b[0] * y[1:]).cumsum(),
    "by length": lambda b, y: b[0] * y if len(y) == 6 else b[1] * y**2,
}


@pytest.mark.parametrize("name", SHARED | APART)
def test_each_member_gets_its_own_value_and_gradient(name, lenient):
    def total(b, y):
        return jnp.sum((SHARED | APART)[name](b, y))

    def sketch(row, y):
        outline = outline_of(total, POINT, y)
        return Sketch(
            outline,
            [row],
            [y[None]],
            (),
            lambda pads: outline_of(total, POINT, np.resize(y, 12) if pads else y),
        )

    random = np.random.default_rng(0)
    data = [random.normal(size=size).astype(np.float32) for size in (6, 9)]
    groups = merge([sketch(*pair) for pair in enumerate(data)])
    assert len(groups) == 1 + (name in APART)

    def both_ways(b):
        found = {
            row: group.compute(
                group.template.outputs, b, [jnp.asarray(x[at]) for x in group.arrays]
            )
            for group in groups
            for at, row in enumerate(group.rows)
        }
        values = jnp.array([[found[row], total(b, jnp.asarray(y))] for row, y in enumerate(data)])
        return values, values

    for found in jax.jit(jax.jacrev(both_ways, has_aux=True))(POINT):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found[:, 0], found[:, 1], rtol=1e-4, atol=1e-4)
