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


def checks_in(term: Variable) -> list[Variable]:
    """The flags that the parameters of a log density must pass, entry by entry.

    PyMC joins them into one for the whole term, which would tie all its rows together.
    """
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.graph import ancestors

    def flags(joined: Variable) -> list[Variable]:
        if joined.owner is None or name_of(joined.owner.op) not in CONJUNCTIONS:
            return [joined]
        return [flag for part in joined.owner.inputs for flag in flags(part)]

    nodes = [x.owner for x in ancestors([term]) if x.owner]
    checks = [node for node in nodes if isinstance(node.op, CheckParameterValue)]
    return [flag for node in checks for joined in node.inputs[1:] for flag in flags(joined)]
