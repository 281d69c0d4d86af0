"""The constraint of each PyMC variable. Ours serve where they can, since they can be saved."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.pymc_backend import Graphs, Variable
from iterlap_jax._model.constraints import (
    Bounds,
    Constraint,
    Ordered,
    Shape,
    Simplex,
    Transformed,
)
from iterlap_jax._model.program import Program, trace
from iterlap_jax._numerics.arrays import namespace, softplus
from iterlap_jax._unstable.pytensor import is_by_dims, name_of_transform


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Maps:
    """A transform of PyMC's, frozen, with the methods of one of NumPyro's."""

    backward: Program
    forward: Program
    given: Values  # The other variables that it reads.

    def __call__(self, free: Array) -> Array:
        return self.backward(free, self.given)[0]

    def inv(self, value: Array) -> Array:
        return self.forward(value, self.given)

    def log_abs_det_jacobian(self, free: Array, _: Array) -> Array:
        return self.backward(free, self.given)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class _Mapped(Transformed):
    kind: str = dataclasses.field(metadata={"static": True})

    def free_shape(self, shape: Shape) -> Shape:
        return self.transform.forward.code.outputs.shape

    def __repr__(self) -> str:
        return f"PyMC's {self.kind}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class _CovarianceFactor(Constraint):
    """The packed rows of a Cholesky factor, from log sds and the atanh of partial correlations.

    PyMC frees the entries themselves, which makes a funnel of each row.
    """

    def constrain(self, free: Array) -> tuple[Array, Any]:
        xp, rows, log_jacobian = namespace(free), [], 0.0
        for row in _rows(free):
            angles, log_sd = row[..., :-1], row[..., -1:]
            log_sech = math.log(2) + angles - softplus(2 * angles)
            log_left = xp.cumsum(xp.concatenate([log_sd, log_sech], axis=-1), axis=-1)
            shares = xp.concatenate([xp.tanh(angles), xp.ones_like(log_sd)], axis=-1)
            rows.append(xp.exp(log_left) * shares)
            log_jacobian += log_left[..., 1:].sum() + log_sd.sum()
        return xp.concatenate(rows, axis=-1), log_jacobian

    def unconstrain(self, value: Array) -> Array:
        xp, parts = namespace(value), []
        for row in _rows(value):
            left = xp.sqrt(xp.cumsum(row[..., ::-1] ** 2, axis=-1))[..., ::-1]
            parts += [xp.arcsinh(row[..., :-1] / left[..., 1:]), xp.log(left[..., :1])]
        return xp.concatenate(parts, axis=-1)

    def contains(self, value: Any) -> Any:
        return namespace(value).stack([row[..., -1] > 0 for row in _rows(value)], axis=-1)

    def __repr__(self) -> str:
        return "a packed Cholesky factor"


def _rows(packed: Array) -> list[Array]:
    ends = np.cumsum(np.arange(1, math.isqrt(2 * packed.shape[-1]) + 1))
    return namespace(packed).split(packed, ends[:-1].tolist(), axis=-1)


def _own_constraint(transform: Any) -> Constraint | None:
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
        "SumTo1": simplex,
        "CholeskyCovPacked": _CovarianceFactor(),
        # PyMC wraps the real line around the circle, which repeats every mode without end.
        "CircularTransform": Bounds(np.array(-math.pi), np.array(math.pi)),
    }.get(name)


class Support:
    """What one variable needs in `Graphs`, and then its constraint."""

    def __init__(self, variable: Variable, transform: Any, value: Variable, free: Variable) -> None:
        """`value` and `free` stand for its constrained and its unconstrained values."""
        import pytensor.tensor as pt
        from pymc.logprob.transforms import IntervalTransform

        self._name, self._value, self._free = variable.name, value, free
        self._own, self._kind = _own_constraint(transform), type(transform).__name__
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
        return _Mapped(_Maps(backward, forward, given), self._kind)
