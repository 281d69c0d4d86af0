"""Wrong shapes, types and options raise at once, naming the argument."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iterlap_jax as il


def bowl(position):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"logdensity_fn": lambda x: -(x**2)}, r"must return a scalar, got shape \(2,\)"),
        ({"logdensity_fn": lambda x: (x[0], x[1])}, "must return a scalar, got tuple"),
        ({"logdensity_fn": lambda x: None}, "must return a scalar, got NoneType"),
        ({"logdensity_fn": lambda x: x[0] * 1j}, "real float"),
        ({"logdensity_fn": 3}, "logdensity_fn must be a function"),
        ({"logdensity_fn": lambda x: x[0] if x[0] > 0 else x[1]}, "position is traced"),
        ({"jit": "auto"}, "jit must be True, False or None"),
        ({"position": "zero"}, "position: x must hold real numbers"),
        ({"position": [[1, 2], [3]]}, "position: x must be a rectangular array"),
        ({"position": {}}, "at least one number"),
        ({"position": {"rate": np.nan}}, "position: rate must be finite"),
        ({"args": np.ones(3)}, r"args=\(data,\)"),
        ({"args": (np.ma.masked_invalid([np.nan, 1]),)}, "masked"),
        ({"key": 0}, "key must be one JAX key"),
        ({"method": il.Laplace}, "method must be an instance"),
        ({"progress": "yes"}, "progress must be True, False or None"),
        ({"starts": np.ones(2)}, r"starts: x has shape \(2,\), expected \(2,\) after leading"),
        ({"position": {"a": 1.0}, "starts": {"b": [1.0]}}, "starts must have the structure"),
        ({"constraints": il.positive}, "position: x must lie strictly inside"),
        (
            {"position": 1, "constraints": il.positive, "starts": [-1]},
            "starts: x must lie strictly",
        ),
        ({"position": [0.5, 0.6], "constraints": il.simplex}, "simplex"),
        ({"position": 0.5, "constraints": il.simplex}, "does not suit x"),
        ({"constraints": il.interval([0, 0, 0], 1)}, r"bound has shape \(3,\)"),
        ({"constraints": "positive"}, "constraints must hold"),
        ({"position": {"a": 1}, "constraints": {"b": il.positive}}, "entry at b"),
        ({"position": (1, 1), "constraints": (il.positive,)}, r"no entry for x\[1\]"),
        ({"warm_start": "fit"}, "warm_start must be a result"),
        ({"position": np.zeros(50_000), "chains": False}, r"50,000 dimensions.* GB of memory"),
        ({"position": np.zeros(3_000_000)}, r"Chains in 3,000,000 dimensions.* GB of memory"),
        ({"chains": 4}, "chains must be True, False or None, got 4"),
        ({"max_evaluations": 0}, "max_evaluations must be at least 1"),
        ({"max_evaluations": 1e5}, "max_evaluations must be a Python integer"),
        ({"method": il.ModIterLap(max_components=10**5)}, r"100,000 would need about [\d,.]+ GB"),
    ],
)
def test_fit(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        il.fit(**{"logdensity_fn": bowl, "position": np.zeros(2)} | changes)


@pytest.mark.parametrize("args", [(), (np.ones(3), np.ones(4)), (np.ones(3), np.array(1.0))])
def test_fit_batch_needs_one_leading_axis(args):
    with pytest.raises(ValueError, match="same leading batch axis"):
        il.fit_batch(bowl, 0.0, args=args)


@pytest.mark.parametrize("bounds", [(1, 1), (np.nan, 1), ([0, -np.inf], 1), ("0", 1)])
def test_interval(bounds):
    with pytest.raises((TypeError, ValueError), match="low"):
        il.interval(*bounds)


@pytest.mark.parametrize("method", [il.Laplace, il.IterLap, il.ModIterLap, il.RefinedIterLap])
def test_every_option_is_checked_and_documented(method):
    manual = "".join(kind.__doc__ for kind in method.__mro__)
    for field in dataclasses.fields(method):
        assert f"{field.name}:" in manual
        with pytest.raises((TypeError, ValueError), match=field.name):
            method(**{field.name: "wrong"})
    with pytest.raises(ValueError, match="max_components must be at least 1, got 0"):
        method(max_components=0)


def test_methods_are_frozen_hashable_and_have_only_their_own_options():
    first, same, other = (il.ModIterLap(extra_starts=np.full((2, 1), x)) for x in (1.0, 1.0, 2.0))
    assert len({first, same, other, il.IterLap(), il.Laplace()}) == 4
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.max_components = 3
    with pytest.raises(TypeError, match="hessian_scale"):
        il.IterLap(hessian_scale=2)
    with pytest.raises(ValueError, match="tolerance"):
        il.RefinedIterLap(tolerance=-1)


@pytest.mark.parametrize(
    ("module", "call"),
    [
        ("numpyro", lambda: il.fit_numpyro(bowl)),
        ("pymc", il.fit_pymc),
        ("arviz", lambda: il.to_arviz(None, None)),
        ("blackjax", lambda: il.blackjax_irmh(bowl, None)),
    ],
)
def test_a_missing_extra_says_what_to_install(module, call, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module}"):
        call()
