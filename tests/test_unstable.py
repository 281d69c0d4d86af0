"""What we rely on in other libraries' private or unstable parts. A failure means one has moved."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental import io_callback
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

from iterlap_jax._unstable import jax as of_jax
from iterlap_jax._unstable import numpyro as of_numpyro
from iterlap_jax._unstable.control_flow import OPENERS, RUNNERS
from iterlap_jax._unstable.equinox import is_runtime_check

pytestmark = pytest.mark.usefixtures("lenient")
X = np.float32([1, 2, 3])


def traced(function):
    return jax.make_jaxpr(function)(X)


def equation_of(function, name):
    equations = of_jax.equations_in(traced(function))
    return next(equation for equation in equations if equation.primitive.name == name)


@jax.custom_jvp
def own_jvp(x):
    return 2 * x


@jax.custom_vjp
def own_vjp(x):
    return 2 * x


own_jvp.defjvp(lambda x, change: (own_jvp(*x), 2 * change[0]))
own_vjp.defvjp(lambda x: (own_vjp(x), None), lambda _, pull: (2 * pull,))


def calls_back(x):
    return jax.pure_callback(np.exp, x, x)


def doubling(x):
    return lax.while_loop(lambda y: y[0] < x[2], lambda y: y + x, x)


def test_the_names_of_primitives():
    users = {
        of_jax.PLAIN_CALLS: [
            *(jax.jit(jnp.sin), jax.checkpoint(jnp.sin)),
            *(own_jvp, own_vjp, sequential_vmap(lambda x: x + 1)),
        ],
        of_jax.TYPED_CALLS: [
            *(calls_back, lambda x: jax.ffi.ffi_call("any", x)(x)),
            *(lambda x: io_callback(np.exp, x, x), lambda x: jax.debug.callback(print, x)),
            lambda x: x.view(np.int32),
        ],
        of_jax.INDEXING: [
            lambda x: lax.dynamic_slice(x, [1], [1]),
            lambda x: lax.dynamic_update_slice(x, x[:1], [1]),
        ],
        (of_jax.LOOP, of_jax.UNCOMPILABLE): [doubling, lambda x: jax.jvp(own_vjp, (x,), (x,))],
    }
    for names, functions in users.items():
        for name, function in zip(names, functions, strict=True):
            assert name in of_jax.primitives_in(traced(function))
            if names is of_jax.PLAIN_CALLS:
                assert len(list(of_jax.inner_jaxprs(equation_of(function, name)))) == 1


def test_a_trace_can_be_read_and_run():
    closed = traced(lambda x: x * X + 4)
    jaxpr, constants = of_jax.opened(closed)
    literal = jaxpr.eqns[-1].invars[1]
    assert of_jax.is_jaxpr(closed) and of_jax.is_jaxpr(jaxpr) and not of_jax.is_jaxpr(constants)
    assert isinstance(literal, of_jax.Literal) and of_jax.literal_value(literal) == 4
    assert type(of_jax.like_jaxpr(closed, jaxpr)) is type(jaxpr)
    np.testing.assert_array_equal(of_jax.jaxpr_as_fun(closed)(X), [X * X + 4])
    call = equation_of(own_jvp, of_jax.CUSTOM_JVP)
    np.testing.assert_array_equal(of_jax.bind(call.primitive, call.params, [X]), [2 * X])
    assert of_jax.num_constants(call) == 0
    assert of_jax.name_of_call(equation_of(jax.jit(doubling), "jit")) == "doubling"


def test_whose_rule_it_is():
    assert of_jax.is_jaxs_own(equation_of(jax.scipy.special.log_ndtr, of_jax.CUSTOM_JVP))
    assert not of_jax.is_jaxs_own(equation_of(own_jvp, of_jax.CUSTOM_JVP))


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("scan", lambda x: lax.scan(lambda a, b: (a + b * x[0], a), x[1], x, reverse=True)),
        ("while", doubling),
        ("cond", lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)),
        ("jit", lambda x: jax.jit(lambda x: x * X)(x)),
    ],
)
def test_control_flow_opens_and_runs_as_it_did(name, function):
    closed = traced(function)
    jaxpr, constants = of_jax.opened(closed)
    equation = jaxpr.eqns[-1]
    before = jaxpr.replace(eqns=jaxpr.eqns[:-1], outvars=equation.invars)
    operands = jax.core.eval_jaxpr(before, constants, X)
    bodies, options = OPENERS[name](equation)
    results = RUNNERS[name](list(map(of_jax.jaxpr_as_fun, bodies)), operands, **options)
    for result, expected in zip(results, jax.tree.leaves(function(jnp.asarray(X))), strict=True):
        np.testing.assert_allclose(result, expected)


def test_a_branch_by_platform_stays_closed():
    equation = equation_of(lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=abs), "cond")
    assert OPENERS["cond"](equation) is None


def test_callbacks_can_be_replaced_at_any_depth():
    def negated(callback, types):
        assert [kind.shape for kind in types] == [X.shape]
        return lambda *inputs: [-part for part in callback(*inputs)]

    closed = of_jax.with_callbacks(traced(jax.jit(calls_back)), negated)
    np.testing.assert_allclose(of_jax.jaxpr_as_fun(closed)(X)[0], -np.exp(X))


def test_equinoxs_checks_are_told_from_other_callbacks():
    def keeps_callback(function):
        params = of_jax.without_callback(equation_of(function, "pure_callback"), is_runtime_check)
        return params["callback"] is not None

    assert keeps_callback(calls_back)
    assert not keeps_callback(lambda x: equinox.error_if(x, x[0] < 0, "negative"))


@pytest.mark.parametrize("options", [of_jax.WIDE_VECTORS, of_jax.QUICK_COMPILING, of_jax.ONE_CORE])
def test_xla_takes_our_options(options):
    assert jax.jit(jnp.sum, compiler_options=options)(X) == 6
    assert of_jax.skips_optimisations() is True  # As the suite has set it.


def test_the_marks_on_numpyros_sites():
    def walk(name, reverse):
        def step(last, _):
            return numpyro.sample(name, dist.Normal(last)), None

        scan(step, 0.0, None, length=3, reverse=reverse)

    def model():
        with numpyro.handlers.reparam(config={"plain": LocScaleReparam()}):
            numpyro.sample("plain", dist.Normal())
        numpyro.param("other", 1.0)
        numpyro.factor("factor", 0.0)
        numpyro.sample("y", dist.Normal(0 * X), obs=X, obs_mask=X > 1)
        walk("forwards", False)
        walk("backwards", True)

    def count_steps(site):
        step = of_numpyro.step_of(site) if site["type"] == "sample" else None
        return None if step is None else 1.0 * step

    marked = of_numpyro.marking_reversals(model)
    marked = numpyro.handlers.substitute(marked, substitute_fn=count_steps)
    trace = numpyro.handlers.trace(numpyro.handlers.seed(marked, 0)).get_trace()

    def sites(kind, has_mark):
        return [name for name, site in trace.items() if site["type"] == kind and has_mark(site)]

    assert sites("sample", of_numpyro.is_factor) == ["factor"]
    assert sites("param", of_numpyro.is_centring) == ["plain_centered"]
    assert sites("sample", of_numpyro.is_stacked) == ["forwards", "backwards"]
    assert sites("sample", of_numpyro.is_reversed) == ["backwards"]
    assert [name for name in trace if of_numpyro.is_imputed(name, trace)] == ["y_unobserved"]
    np.testing.assert_array_equal(of_numpyro.mask_of(trace["y_observed"]["fn"]), X > 1)
    assert trace["forwards"]["value"].tolist() == [0, 1, 2]
    assert trace["backwards"]["value"].tolist() == [2, 1, 0]


def test_only_numpyros_own_distributions_pass_as_pytrees():
    class Own(dist.Normal):
        pass

    assert of_numpyro.is_numpyros_own(dist.Normal().expand([3]).to_event(1))
    assert not of_numpyro.is_numpyros_own(Own())
    assert not of_numpyro.is_numpyros_own(Own().expand([3]))
