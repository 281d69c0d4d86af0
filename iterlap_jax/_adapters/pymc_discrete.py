"""What summing out a PyMC model's discrete variables needs of its graphs."""

import functools
from typing import Any

import numpy as np

from iterlap_jax._adapters.pymc_backend import Variable
from iterlap_jax._unstable.pytensor import CONJUNCTIONS, name_of, range_of


def is_discrete(variable: Variable) -> bool:
    """Whether its values are integers."""
    return np.dtype(variable.dtype).kind != "f"


def limits_of(variable: Variable) -> list[Variable]:
    """Its least and its greatest value, which are infinite where none is known."""
    import pytensor.tensor as pt

    return [pt.as_tensor(limit).astype("floatX") for limit in _limits(variable)]


def _limits(variable: Variable) -> tuple[Any, Any]:
    import pytensor.tensor as pt

    low, high, sources, cuts = range_of(variable)
    if not sources:
        return low, high
    # The entries of a source need not line up with those of the variable.
    lows, highs = zip(*map(limits_of, sources), strict=True)
    least = functools.reduce(pt.minimum, map(pt.min, lows))
    greatest = functools.reduce(pt.maximum, map(pt.max, highs))
    return (pt.maximum(least, low), pt.minimum(greatest, high)) if cuts else (least, greatest)


def untie_checks(term: Variable, discrete: list[Variable]) -> tuple[Variable, list[Variable]]:
    """Give a log density whose checks of parameters work entry by entry, and its outermost flags.

    PyMC joins the flags into one for the whole term, which would tie all its rows together. Those
    of the term itself hold wherever it is used. An inner check may lie in a branch that is not
    taken, so it stays in its place.
    """
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.graph import FunctionGraph, ancestors

    def is_check(variable: Variable) -> bool:
        return variable.owner is not None and isinstance(variable.owner.op, CheckParameterValue)

    outermost = []
    while is_check(term):
        outermost += _flags_of(term)
        term = term.owner.inputs[0]
    graph = FunctionGraph(outputs=[term], clone=True, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        checked = node.outputs[0]
        if is_check(checked) and not set(discrete).isdisjoint(ancestors(node.inputs[1:])):
            graph.replace(checked, _entry_by_entry(checked), import_missing=True)
    return graph.outputs[0], outermost


def _flags_of(checked: Variable) -> list[Variable]:
    def flags(joined: Variable) -> list[Variable]:
        if joined.owner is None or name_of(joined.owner.op) not in CONJUNCTIONS:
            return [joined]
        return [flag for part in joined.owner.inputs for flag in flags(part)]

    return [flag for joined in checked.owner.inputs[1:] for flag in flags(joined)]


def _entry_by_entry(checked: Variable) -> Variable:
    import pytensor.tensor as pt

    value = checked.owner.inputs[0]
    for flag in _flags_of(checked):
        # Further axes are those of a vector of parameters, such as a categorical's probabilities.
        per_entry = pt.all(flag, axis=tuple(range(value.ndim, flag.ndim)))
        value = pt.switch(per_entry, value, np.array(-np.inf, value.dtype))
    return value
