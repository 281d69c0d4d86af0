"""What we rely on in PyTensor's and PyMC's unstable parts. A failure means that one has moved."""

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import FunctionGraph, ancestors
from pytensor.raise_op import Assert, CheckAndRaise

from iterlap_jax._adapters.pymc_operations import jax_form
from iterlap_jax._unstable import pytensor as of_pytensor

TRANSFORMS = pm.distributions.transforms
X, LINKS = pt.vector("x"), 1 - np.eye(3, dtype=int)


def name_of(variable):
    return of_pytensor.name_of(variable.owner.op)


def names_in(variable):
    return {name_of(part) for part in ancestors([variable]) if part.owner}


def test_the_names_of_operations():
    for part in X[1:], X[[0, 2]], X[1:].inc(1), X[[0, 2]].set(1):
        assert name_of(part) in of_pytensor.INDEXING
    checks = Assert("")(X, X[0] > 0), CheckAndRaise(ValueError)(X, X[0] > 0)
    assert tuple(map(name_of, checks)) == of_pytensor.ASSERTIONS
    replaced = pt.betainc(X, X, X), pt.erfcx(X), pt.log1mexp(X), pt.softplus(X)
    assert list(map(name_of, replaced)) == ["BetaInc", "Erfcx", "Log1mexp", "Softplus"]
    assert name_of(pt.switch(X > 0, X, 0)) == "Switch"


def test_the_names_of_distributions():
    lumpy = (
        pm.Censored.dist(pm.Normal.dist(), 0, None),
        pm.DiracDelta.dist(1.0),
        pm.HurdleGamma.dist(0.5, 1, 1),
    )
    for variable in lumpy:
        assert names_in(variable) & set(of_pytensor.WITH_POINT_MASSES)
    flat = (
        *(pm.Flat.dist(), pm.HalfFlat.dist()),
        *(pm.ICAR.dist(LINKS), pm.CAR.dist(np.zeros(3), LINKS, 0.5, 1)),
    )
    assert tuple(map(name_of, flat)) == of_pytensor.NOT_NORMALISED


@pytest.mark.parametrize(
    ("variable", "name"),
    [
        (pm.Normal.dist(), "NoneType"),
        (pm.HalfNormal.dist(), "LogTransform"),
        (pm.Beta.dist(1, 1), "LogOddsTransform"),
        (pm.Dirichlet.dist([1, 1]), "SimplexTransform"),
        (pm.VonMises.dist(0, 1), "CircularTransform"),
    ],
)
def test_default_transforms(variable, name):
    assert of_pytensor.name_of_transform(of_pytensor.default_transform(variable)) == name


def test_other_transforms():
    class LogTransform(TRANSFORMS.LogTransform):
        pass

    given = TRANSFORMS.ordered, TRANSFORMS.log_exp_m1, TRANSFORMS.CholeskyCovPacked(2)
    names = list(map(of_pytensor.name_of_transform, [*given, LogTransform()]))
    assert names == ["Ordered", "LogExpM1", "CholeskyCovPacked", ""]


def test_whose_density_it_is():
    variables = (
        pm.Normal.dist(),
        pm.CustomDist.dist(logp=lambda x: -(x**2)),
        pm.Truncated.dist(pm.Gamma.dist(2, 1), 1, 2),
    )
    assert list(map(of_pytensor.is_plain, variables)) == [True, False, False]
    assert list(map(of_pytensor.has_custom_density, variables)) == [False, True, False]


@pytest.mark.parametrize("checks_bounds", [True, False])
def test_a_graph_is_rewritten_and_runs_on_jax(checks_bounds):
    graph = FunctionGraph([X], [pm.logp(pm.Poisson.dist(X), 0).sum()])
    of_pytensor.simplify(graph, checks_bounds)
    assert not names_in(graph.outputs[0]) & {"CheckParameterValue", "Composite"}
    with of_pytensor.jax_backend(), jax.numpy_rank_promotion("allow"), jax.enable_x64(True):
        function = of_pytensor.to_python(graph, jax_form)
        values = [float(function(jax.numpy.array([rate]))[0]) for rate in (2.0, -2.0)]
    assert values == [-2, -np.inf if checks_bounds else 2]
    assert not jax.config.jax_enable_x64
