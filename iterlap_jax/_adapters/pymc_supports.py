"""The constraint of each PyMC variable. Ours serve where they can, since they run on NumPy."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.pymc_backend import Graphs, Variable
from iterlap_jax._model.constraints import (
    Bounds,
    Constraint,
    Ordered,
    Simplex,
)
from iterlap_jax._model.mapped import CovarianceFactor, Mapped, Maps
from iterlap_jax._model.program import trace
from iterlap_jax._unstable.pytensor import default_transform, is_by_dims, name_of_transform


def _own_constraint(variable: Variable, transform: Any) -> Constraint | None:
    name = name_of_transform(transform)
    if name == "Ordered":
        return Ordered() if transform.ascending and not transform.positive else None
    positive = Bounds(np.zeros(()), None)
    simplex = None if is_by_dims(transform) else Simplex()
    return {
        "NoneType": Constraint(),
        "LogTransform": positive,
        "LogExpM1": positive,
        "LogOddsTransform": Bounds(np.zeros(()), np.ones(())),
        "SimplexTransform": simplex,
        # Unless the prior rules them out, it allows negative entries.
        "SumTo1": simplex if name == "SumTo1" and _lies_on_a_simplex(variable) else None,
        "CholeskyCovPacked": CovarianceFactor(),
        # PyMC wraps the real line around the circle, which repeats every mode without end.
        "CircularTransform": Bounds(np.array(-math.pi), np.array(math.pi)),
    }.get(name)


def _lies_on_a_simplex(variable: Variable) -> bool:
    return name_of_transform(default_transform(variable)) == "SimplexTransform"


class Support:
    """What one variable needs in `Graphs`, and then its constraint."""

    def __init__(self, variable: Variable, transform: Any, value: Variable, free: Variable) -> None:
        """`value` and `free` stand for its constrained and its unconstrained values."""
        import pytensor.tensor as pt
        from pymc.logprob.transforms import IntervalTransform

        self._name, self._value, self._free = variable.name, value, free
        self._own, self._kind = _own_constraint(variable, transform), type(transform).__name__
        inputs, parts = variable.owner.inputs, {}
        if isinstance(transform, IntervalTransform):
            limits = zip(("low", "high"), transform.args_fn(*inputs), strict=True)
            parts = {side: pt.as_tensor(limit) for side, limit in limits if limit is not None}
        self._is_interval = isinstance(transform, IntervalTransform)
        if self._own is None:
            parts["backward"] = transform.backward(free, *inputs)
            parts["log_jacobian"] = transform.log_jac_det(free, *inputs).sum()
            parts["forward"] = transform.forward(value, *inputs)
        self.expressions = {(self._name, part): graph for part, graph in parts.items()}

    def constraint(self, graphs: Graphs, position: Values, shapes: dict[str, Any]) -> Constraint:
        """Given the `position` of the variables before it, and the `shapes` of all inputs."""
        if self._own is not None:
            return self._own
        return self._bounds(graphs, position) or self._mapped(graphs, position, shapes)

    def _bounds(self, graphs: Graphs, position: Values) -> Constraint | None:
        """None unless each side bounds all entries or none."""
        limits: list[Any] = []
        for key in (self._name, "low"), (self._name, "high"):
            known = graphs.constant(key) if key in graphs else np.array(np.inf)
            if known is None:
                limits.append(jnp.asarray(graphs([key], position)[0], self._value.dtype))
            elif np.isinf(known).all() or np.isfinite(known).all():
                limits.append(None if np.isinf(known).all() else known.astype(float))
        if not self._is_interval or len(limits) < 2:
            return None
        return Constraint() if all(limit is None for limit in limits) else Bounds(*limits)

    def _mapped(self, graphs: Graphs, position: Values, shapes: dict[str, Any]) -> Constraint:
        back = [(self._name, "backward"), (self._name, "log_jacobian")]
        forth, free, name = [(self._name, "forward")], self._free.name, self._name
        others = {*graphs.inputs_of(*back), *graphs.inputs_of(*forth)} - {name, free}
        given = {other: position[other] for other in others}

        def run(keys: list[Any], argument: str, own: Array, given: Values) -> list[Array]:
            return [jnp.asarray(x, own.dtype) for x in graphs(keys, given | {argument: own})]

        backward = trace(functools.partial(run, back, free), shapes[free], given)
        forward = trace(lambda *args: run(forth, name, *args)[0], shapes[name], given)
        return Mapped(Maps(backward, forward, given), f"PyMC's {self._kind}")
