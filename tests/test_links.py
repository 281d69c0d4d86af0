"""Which entries meet in a function's results, against changing each entry in turn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from iterlap_jax._unstable.links import FIRST, VARYING, Links
from iterlap_jax._unstable.terms import for_enumeration

pytestmark = pytest.mark.usefixtures("lenient")
TABLE, GROUP = np.random.default_rng(0).normal(size=(6, 3)), np.array([4, 4, 0, 2, 5, 1, 3, 0])
FACTOR = np.tril(TABLE[:3]) + 3 * np.eye(3)

# With the number of independent blocks among six entries.
FUNCTIONS = {
    "entrywise": (lambda x, z: jnp.logaddexp(x[0], z * 2.0), 6),
    "lookup": (lambda x, z: x[z], 6),
    "by group": (lambda x, z: x[z[GROUP]], 6),
    "own row": (lambda x, z: (TABLE * z[:, None])[np.arange(6), z], 6),
    "along an axis": (lambda x, z: jnp.take_along_axis(TABLE * z[:, None], z[:, None], 1), 6),
    "one-hot": (lambda x, z: jax.nn.one_hot(z, 3) @ x, 6),
    "batched product": (
        lambda x, z: jnp.einsum(
            "ij,ijk->ik", *[(TABLE * z[:, None])[y] for y in (..., (..., None))]
        ),
        6,
    ),
    "solved": (lambda x, z: jax.scipy.linalg.solve_triangular(FACTOR, (z[:, None] * x).T), 6),
    "factored": (lambda x, z: jnp.linalg.cholesky((1.0 + z[:, None, None]) * np.eye(2)), 6),
    "placed": (lambda x, z: jnp.zeros(9).at[np.array([8, 1, 3, 0, 2, 6])].set(z * 1.0), 6),
    "moved": (lambda x, z: jnp.concatenate([jnp.pad(z[::-1], 1), jnp.tile(z, 2)]), 6),
    "pairs": (lambda x, z: z.reshape(3, 2).T.sum(axis=0), 3),
    "running within rows": (lambda x, z: z.reshape(2, 3).cumsum(axis=1), 2),
    "some neighbours": (lambda x, z: z[1:4] * 3 - z[:3], 3),
    "an index into others": (lambda x, z: z[3:][z[:1]] + 5 * z[0], 3),
    "a product of all": (lambda x, z: TABLE.T @ z, 1),
    "sorted": (lambda x, z: jnp.sort(z), 1),
    "scanned": (lambda x, z: jax.lax.scan(lambda a, b: (a + b, a + b), 0, z)[1], 1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_link_is_missed_and_none_is_made_up(name):
    (function, num_blocks), x = FUNCTIONS[name], jnp.asarray(TABLE[0])
    closed = jax.make_jaxpr(function)(x, np.zeros(6, np.int32))
    links = Links(closed, [VARYING, FIRST + np.arange(6)])
    graph = sparse.coo_array((np.ones(links.pairs.shape[1]), links.pairs - FIRST), (6, 6))
    count, block = sparse.csgraph.connected_components(graph, directed=False)
    assert count == num_blocks

    before = np.random.default_rng(1).integers(3, size=(20, 1, 6), dtype=np.int32)
    each = jax.jit(jax.vmap(jax.vmap(lambda z: function(x, z).ravel())))
    values = np.asarray(each(np.hstack([before, (before + np.eye(6, dtype=np.int32)) % 3])))
    entries, results = np.nonzero((values[:, 1:] != values[:, :1]).any(axis=0))
    owners = np.concatenate([[-1, -1], block])[links.labels[0].ravel()]
    assert len(entries) and (owners[results] == block[entries]).all()


@pytest.mark.parametrize("by_cases", [False, True])
def test_rewritten_terms_keep_their_values_and_lose_singular_slopes(by_cases):
    times = np.arange(6)

    def terms(rates, changes):
        late = jnp.where(times < changes[1], rates[1], 0 * rates[1])
        rate = jnp.where(times < changes[0], rates[0], late)
        return jnp.where(times == 5, 0, jnp.log(rate)) - rate

    rates, changes = np.array([2, 4], np.float32), np.array([1, 5], np.int32)
    closed = jax.make_jaxpr(terms)(rates, changes)

    def total(rates):
        return for_enumeration(closed, [rates], [changes], by_cases)[0].sum()

    value, slope, curvature = jax.jit(
        lambda x: (total(x), jax.grad(total)(x), jax.hessian(total)(x))
    )(rates)
    assert value == pytest.approx(np.log(2) - 2 + 4 * (np.log(4) - 4))
    np.testing.assert_allclose(slope, [1 / 2 - 1, 4 * (1 / 4 - 1)])
    np.testing.assert_allclose(curvature, -np.diag([1 / 4, 4 / 16]))
