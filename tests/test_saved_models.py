"""A saved fit keeps its model's sites, supports and labels, as data that can only compute."""

import collections
import datetime
import functools
import json
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax
from jax.scipy import linalg, special

import iterlap_jax as il
from iterlap_jax._model.program import trace
from iterlap_jax._results.packing import Packer, unpack
from iterlap_jax._unstable.operations import OPERATIONS
from tests.helpers import (
    KEY,
    ROOT,
    assert_moments,
    assert_trees_close,
    finish,
    quietly,
    start_python,
)
from tests.test_solver_densities import by_diffrax

pytestmark = pytest.mark.usefixtures("lenient")
Pair = collections.namedtuple("Pair", ["right", "left"])
A = np.random.default_rng(0).uniform(0.1, 0.9, (4, 4)).astype(np.float32)
AT = np.array([2, 0, 2])


def through_a_file(item):
    packer = Packer()
    text = json.dumps(packer.pack(item))
    return unpack(json.loads(text), packer.arrays, None, 0), text


def entrywise(a):
    ones = """abs arccos arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 floor i0
        isfinite log log1p log2 negative round sign sin sinh sqrt square tan tanh"""
    twos = """add arctan2 divide equal greater greater_equal less less_equal logaddexp maximum
        minimum multiply nextafter not_equal power remainder subtract"""
    whole, pair = (40 * a).astype(int), lax.complex(a, a.T)
    return [
        *(getattr(jnp, name)(a) for name in ones.split()),
        *(getattr(jnp, name)(a, a.T) for name in twos.split()),
        *(f(a) for f in (special.erf, special.erfc, special.erfinv, special.expit, special.i1e)),
        *(f(a) for f in (special.gammaln, special.digamma, lax.rsqrt, lax.stop_gradient, jnp.copy)),
        *(f(a + 1, a.T) for f in (special.gammainc, special.gammaincc, lax.zeta)),
        *(special.betainc(a, a.T, a), special.polygamma(1, a), jnp.arccosh(1 + a), a**3),
        *(whole & 5, whole | 5, whole ^ 5, ~whole, whole << 2, whole >> 1),
        *(lax.shift_right_logical(whole, 1), lax.bitcast_convert_type(a, np.uint32) >> 20),
        *(lax.clamp(0.3, a, 0.6), pair.conj().imag, pair.real, jax.grad(lambda x: x @ x)(a[0])),
    ]


def moves_and_sums(a):
    v, at = a[0], jnp.argmax(a[0])
    return [
        *(a.T[::-1, ::2], jnp.tile(v, 2), jnp.pad(v, 1), jnp.split(v, 2), jnp.unstack(a)),
        *(jnp.stack([v, v]), jnp.hstack([v, v]), jnp.diag(a), jnp.tri(4) @ a, a.reshape(2, 8)),
        *(a[AT, AT], v[at], v.at[at].set(1), lax.dynamic_update_slice(v, v[:1], [at])),
        *(jnp.take(v, AT + 3, fill_value=7), jnp.empty(2).at[:].set(v[:2])),
        *(getattr(v.at[AT], x)(v[1:]) for x in ("add", "subtract", "multiply", "min", "max")),
        *(f(a, 0) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmin, jnp.median)),
        *(f(a > 0.5, 1) for f in (jnp.all, jnp.any, jnp.logical_xor.reduce)),
        *(f(a, 1, True) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)),
        *(lax.cumlogsumexp(v), jnp.argsort(v), lax.top_k(v, 2), jnp.interp(v, np.arange(4) / 3, v)),
        *(jnp.searchsorted(jnp.sort(v), 0.5), jnp.convolve(v, v[1:]), jnp.fft.rfft(v).real),
    ]


def algebra_and_loops(a):
    square, v = a @ a.T + np.eye(4), a[0]
    return [
        *(jnp.linalg.solve(a, v), jnp.linalg.slogdet(a), jnp.linalg.cholesky(square)),
        *(jnp.linalg.eigh(square)[0], abs(jnp.linalg.qr(a)[1]), jnp.linalg.pinv(a), linalg.expm(a)),
        lax.scan(lambda total, row: (total + row, total @ v), v, a, reverse=True),
        lax.while_loop(lambda x: x < 9, lambda x: x + v[0], v[1]),
        lax.switch(jnp.argmax(v[:2]), [jnp.sin, jnp.cos], v),
        Pair(v, {"inner": a}),
    ]


def solved(a):
    return by_diffrax(diffrax.RecursiveCheckpointAdjoint())(a[0, 0])


@pytest.mark.parametrize("function", [entrywise, moves_and_sums, algebra_and_loops, solved])
def test_a_formula_computes_what_was_traced(function):
    program = trace(function, A)
    loaded = through_a_file(program)[0]
    assert_trees_close(loaded.call_compiled(A), program.call_compiled(A), rtol=2e-4, atol=1e-5)


def test_those_formulas_use_the_operations_of_the_format():
    functions = entrywise, moves_and_sums, algebra_and_loops
    text = "".join(through_a_file(trace(function, A))[1] for function in functions)
    # Whether JAX uses these differs between its releases.
    optional = {"empty", "eq_to", "le_to", "lt_to", "log2", "copy"}
    assert {name for name in OPERATIONS if f'"{name}"' not in text} <= optional


def test_labels_keep_their_values():
    times = pd.date_range("2020-03-01", periods=2, tz="UTC")
    labels = {
        "texts": np.array(["1", "$a$\n"]),
        "mixed": np.fromiter([("a", 1), 2.5, None, datetime.date(2020, 1, 2), *times], object),
        "days": np.array(["2020-01-01"], "datetime64[D]"),
    }
    found = through_a_file(labels)[0]
    assert {name: x.tolist() for name, x in found.items()} == {
        name: x.tolist() for name, x in labels.items()
    }
    assert through_a_file(pd.Period("2020Q1"))[0] == "2020Q1"


def model(y, may_double=False):
    factor = numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
    effects = numpyro.sample("effects", dist.ZeroSumNormal(1.0, (3,)))
    numpyro.deterministic("correlation", factor[1, 0])
    numpyro.sample("inner", dist.Uniform(0, numpyro.sample("high", dist.LogNormal(0, 0.2))))
    is_doubled = numpyro.sample("is_doubled", dist.Bernoulli(0.25)) if may_double else 0
    numpyro.deterministic("total", (1 + is_doubled) * jnp.exp(effects).cumsum())
    numpyro.sample("y", dist.Normal(effects), obs=y)


@functools.cache
def model_fit():
    return il.fit_numpyro(model, args=(np.array([1.0, 0.0, -1.0]),), latent=())


def test_a_new_process_has_the_same_summary_without_numpyro_or_pickle(tmp_path):
    il.save(tmp_path / "fit.npz", model_fit())
    code = (
        "import sys, pickle, jax, iterlap_jax as il; from tests.settings import QUICK_COMPILING\n"
        "for setting in QUICK_COMPILING.items(): jax.config.update(*setting)\n"
        "sys.modules['numpyro'] = pickle.loads = pickle.load = jax.export.deserialize = None\n"
        "print(il.load(sys.argv[1]).summary())"
    )
    assert finish(start_python("-c", code, tmp_path / "fit.npz")) == f"{model_fit().summary()}\n"


def test_a_loaded_fit_can_be_evaluated_copied_and_saved_again(tmp_path):
    fit, path = model_fit(), tmp_path / "fit.npz"
    il.save(path, fit)
    il.save(path, pickle.loads(pickle.dumps(il.load(path))))
    loaded, draws = il.load(path), fit.sample(KEY, 5)
    assert_trees_close(loaded.sample(KEY, 5), draws, atol=1e-6)
    position = jax.tree.map(lambda leaf: leaf[0], draws)
    assert loaded.log_prob(position) == pytest.approx(float(fit.log_prob(position)), rel=1e-5)
    assert loaded.log_prob(position | {"inner": 9.0}) == -np.inf


def test_a_batch_with_numpyros_constraints(tmp_path):
    def logdensity(x, centre):
        return -((x - centre) ** 2) / 2

    limits = dist.constraints.interval(np.float32(0), np.float32(20))
    fits = il.fit_batch(logdensity, 1.0, args=(np.array([8.0, 11.0]),), constraints=limits)
    il.save(tmp_path / "fits.npz", fits)
    loaded = il.load(tmp_path / "fits.npz")
    assert_trees_close(loaded.sample(KEY, 9), fits.sample(KEY, 9), rtol=1e-6)
    assert loaded[1].summary() == fits[1].summary()


def test_a_site_that_calls_python_is_named_and_the_others_are_kept(tmp_path):
    def calling():
        x = numpyro.sample("x", dist.Normal())
        numpyro.deterministic("double", 2 * x)
        numpyro.deterministic("called", jax.pure_callback(np.sin, x, x, vmap_method="sequential"))

    fit = quietly(il.fit_numpyro, calling)
    with pytest.warns(UserWarning, match=r"called \(it needs pure_callback\)") as caught:
        il.save(tmp_path / "fit.npz", fit)
    assert caught[0].filename == __file__
    draws = il.load(tmp_path / "fit.npz").sample(KEY, 3)
    assert list(draws) == ["double", "x"] and (draws["double"] == 2 * draws["x"]).all()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('["exp",', '["pure_callback",'),
        ('["cumsum",', '["reduce_sum",'),
        ('["record",', '["builtins.print",'),
        ('["array", "model.', '["array", "lost.'),
    ],
)
def test_a_file_that_asks_for_anything_else_is_damaged(old, new, tmp_path):
    arrays = dict(np.load(ROOT / "tests" / "data" / "format_6.npz"))
    assert old in str(arrays["iterlap_jax"])
    arrays["iterlap_jax"] = str(arrays["iterlap_jax"]).replace(old, new)
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(ValueError, match="is damaged"):
        il.load(tmp_path / "bad.npz")


def test_a_file_of_format_version_6_opens_whole():
    """It holds a fit like `model_fit()`, but with `may_double`."""
    fit = il.load(ROOT / "tests" / "data" / "format_6.npz")
    draws = jax.device_get(fit.sample(KEY, 20_000))
    assert fit.reliable and (draws["inner"] < draws["high"]).all()
    assert_moments(draws["correlation"], 0, 5**-0.5)
    assert_moments(draws["effects"], [0.5, 0, -0.5], 3**-0.5)
    assert draws["is_doubled"].mean() == pytest.approx(0.25, abs=0.01)
    total = (1 + draws["is_doubled"][:, None]) * np.exp(draws["effects"]).cumsum(axis=1)
    np.testing.assert_allclose(draws["total"], total, rtol=1e-5)
    data = il.to_arviz(KEY, fit, 3)
    assert data.observed_data["y"].values.tolist() == [1, 0, -1]
    squares = (data.posterior["effects"].values - [1, 0, -1]) ** 2
    np.testing.assert_allclose(data.log_likelihood["y"], -(squares + np.log(2 * np.pi)) / 2, 1e-5)
