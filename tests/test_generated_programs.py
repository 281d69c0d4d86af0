"""Our rewrites of a trace against the plain function, on seeded random programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from iterlap_jax._adapters.sharing import can_share
from iterlap_jax._model.outline import outline_of
from iterlap_jax._model.program import jaxpr_of, trace
from iterlap_jax._model.ragged import Sketch, merge
from iterlap_jax._model.widening import widen
from iterlap_jax._unstable.ranges import Analysis
from tests.test_saved_models import through_a_file

pytestmark = pytest.mark.usefixtures("lenient")
POINT = np.array([0.3, -0.7, 1.1], np.float32)
NUM_PROGRAMS = 16


def recur(x, reverse):
    return lax.scan(lambda s, row: (0.5 * s + row, s + (row >= 0.6)), 0.1, x, reverse=reverse)[1]


def count_up(x):
    return lax.scan(lambda t, row: (t + 0.1, row * (t >= 0.3)), 0.0, x)[1]


# Each gives new rows from those of floats `x` and `y`, of integers `k` and `j`, and of flags `f`.
OPERATIONS = [
    lambda x, y, **_: x + y,
    lambda x, y, **_: x * y / 2,
    lambda x, **_: x / 10,
    lambda x, **_: 3 * x - 0.3,
    lambda x, **_: x - x.mean(),
    lambda x, **_: x / (1 + x.std()),
    lambda x, **_: x.cumsum() / len(x),
    lambda x, **_: x[::-1],
    lambda x, **_: x.max() - x,
    lambda x, **_: (10 * x).astype(int),
    lambda x, **_: x.round(1),
    lambda x, **_: x % 0.3,
    lambda x, **_: x >= 0.6,
    lambda x, y, **_: x > y,
    lambda x, y, **_: x == y,
    lambda x, **_: x.argsort(stable=True),
    lambda x, k, **_: k + x.argmax(),
    lambda x, k, **_: x[k % len(x)],
    lambda x, k, **_: x * x[-1 - k[0] % 3],
    lambda k, **_: k / 10,
    lambda k, j, **_: k * j,
    lambda k, j, **_: k - 2 * j,
    lambda k, **_: k // 3,
    lambda k, **_: k.cumsum(),
    lambda k, j, **_: k % 3 == j % 2,
    lambda k, j, **_: k < j,
    lambda k, f, **_: k * f + f.sum(),
    lambda x, f, **_: x * ~f,
    lambda f, **_: f & f[::-1] | f.all(),
]
OPERATIONS_OF_JAX = [
    lambda x, **_: jnp.tanh(x),
    lambda x, y, f, **_: jnp.where(f, x, y),
    lambda x, k, **_: jax.ops.segment_sum(x, k % 3, 3)[k % 3],
    lambda x, k, **_: jnp.asarray(x).at[k % len(x)].add(0.1),
    lambda x, k, **_: jnp.take(x, k, mode="clip"),
    lambda x, k, **_: jnp.asarray(x)[k],
    lambda x, k, **_: x + jnp.asarray(x)[k[0] - 6],
    lambda x, k, **_: jnp.take(x, k, fill_value=0.6),
    lambda x, k, **_: jnp.asarray(x).at[k].add(0.1, mode="drop"),
    lambda x, k, **_: lax.dynamic_update_slice(x, x[:1], [k[0]]),
    lambda x, **_: jnp.arange(len(x)) / 10,
    lambda x, **_: jnp.sort(x),
    lambda x, **_: jnp.roll(x, 2),
    lambda x, **_: jnp.concatenate([x[1:], x[:1]]),
    lambda x, **_: jnp.searchsorted(jnp.sort(x), x),
    lambda x, **_: recur(x, False),
    lambda x, **_: recur(x, True),
    lambda x, **_: count_up(x),
    lambda x, f, **_: lax.cond(f[0], lambda: x / 10, lambda: 1.0 * (x / 10 < 0.06)),
]


def generate(seed, operations, length=7):
    """Give a function of rows of floats and of integers that returns the results of its steps."""

    def program(x, k):
        random = np.random.default_rng(seed)
        pools = {"f": [x, k / 10], "i": [k], "b": [k > 4]}
        results = []
        for choice in random.integers(len(operations), size=length):
            # The latest results are the likeliest, so that chains of steps arise.
            picks = {
                name: pools[kind][max(-len(pools[kind]), -random.geometric(0.6))]
                for name, kind in zip("xykjf", "ffiib", strict=True)
            }
            results.append(operations[choice](**picks))
            pools[results[-1].dtype.kind].append(results[-1])
        return results

    return program


def data_for(seed, size):
    random = np.random.default_rng([seed, size])
    return random.integers(0, 10, size) / 10, random.integers(0, 10, size)


def in_jax(data):
    return data[0].astype(np.float32), data[1].astype(np.int32)


def density_of(seed, operations=OPERATIONS + OPERATIONS_OF_JAX):
    def density(b, x, k):
        results = generate(seed, operations)(x, k)
        weights = np.cos(np.arange(len(x)))
        return jnp.stack(
            [jnp.sum(jnp.sin(b[at % 3] + y * 1.0) * weights) for at, y in enumerate(results)]
        )

    return density


def assert_as_in_jax(found, function, *args):
    """JAX's own two forms can break a tie differently, since compiling fuses `a * b + c`."""
    args = list(map(jnp.asarray, args))
    if not np.allclose(found, function(*args), atol=2e-3):
        np.testing.assert_allclose(found, plainly(function, *args), atol=2e-3)


def plainly(function, *args):
    return jax.jit(function)(*args)


@pytest.mark.parametrize("seed", range(NUM_PROGRAMS))
def test_widening_and_a_saved_formula(seed):
    data = in_jax(data_for(seed, 9))
    program = trace(lambda b: density_of(seed)(b, *map(jnp.asarray, data)), POINT)
    loaded = through_a_file(program)[0].call_compiled(POINT)
    with jax.enable_x64(True):
        wide = np.asarray(widen(program).call_compiled(widen(POINT)))
    assert wide.dtype == np.float64
    for found in wide, loaded:
        assert_as_in_jax(found, density_of(seed), POINT, *data)


@pytest.mark.parametrize("seed", range(NUM_PROGRAMS))
def test_padding(seed):
    density, members = density_of(seed), [in_jax(data_for(seed, size)) for size in (5, 8)]

    def sketch(row, data):
        def whole(pads):
            return outline_of(density, POINT, *(np.resize(x, 12) if pads else x for x in data))

        return Sketch(whole(False), [row], [x[None] for x in data], (), whole)

    for group in merge([sketch(*pair) for pair in enumerate(members)]):
        compute = jax.jit(
            lambda rows, group=group: group.compute(group.template.outputs, POINT, rows)
        )
        for at, row in enumerate(group.rows):
            found = compute([x[at] for x in group.arrays])
            assert_as_in_jax(found, density, POINT, *members[row])


@pytest.mark.parametrize("seed", range(5 * NUM_PROGRAMS))
def test_a_trace_is_shared_only_where_it_computes_as_numpy_does(seed):
    program = generate(seed, OPERATIONS, length=3)
    x, k = data_for(seed, 9)
    k = k * 10 ** (seed % 3 * 3)
    closed = jaxpr_of(program, *in_jax((x, k)))[0]
    if can_share(closed, [x[None], k[None]], 1)[0]:
        for found, expected in zip(plainly(program, *in_jax((x, k))), program(x, k), strict=True):
            scale = 1 + abs(expected * 1.0).max() + k.max() / 100
            np.testing.assert_allclose(
                found * 1.0, expected * 1.0, atol=1e-4 * scale if expected.dtype.kind == "f" else 0
            )


@pytest.mark.parametrize("seed", range(NUM_PROGRAMS))
def test_ranges_hold_the_true_values(seed):
    program, data = generate(seed, OPERATIONS + OPERATIONS_OF_JAX), in_jax(data_for(seed, 9))

    def copied(*data):
        return [jnp.copy(result) for result in program(*data)]

    closed = jaxpr_of(copied, *data)[0]
    visits = Analysis(closed, [x[None] for x in data]).visits
    ranges = {visit.equation.outvars[0]: visit.result for visit in visits}
    for var, values in zip(closed.jaxpr.outvars, plainly(copied, *data), strict=True):
        slack = 1e-5 * (1 + abs(values * 1.0).max())
        assert ranges[var].low - slack <= values.min() and values.max() <= ranges[var].high + slack
