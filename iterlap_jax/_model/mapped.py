"""Constraints that came from PyMC or NumPyro, in forms that need neither."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._model.constraints import Constraint, Shape, Transformed
from iterlap_jax._model.layout import Layout
from iterlap_jax._model.program import Program, trace
from iterlap_jax._numerics.arrays import namespace, softplus


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Maps:
    """A transform, frozen, with the methods of one of NumPyro's."""

    backward: Program
    forward: Program
    given: dict[str, Any]  # The other variables that it reads.

    def __call__(self, free: Array) -> Array:
        return self.backward(free, self.given)[0]

    def inv(self, value: Array) -> Array:
        return self.forward(value, self.given)

    def log_abs_det_jacobian(self, free: Array, _: Array) -> Array:
        return self.backward(free, self.given)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Mapped(Transformed):
    """The image of `Maps`."""

    kind: str = dataclasses.field(metadata={"static": True})

    def free_shape(self, shape: Shape) -> Shape:
        return self.transform.forward.code.outputs.shape

    def __repr__(self) -> str:
        return self.kind


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class CovarianceFactor(Constraint):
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


def without_numpyro(constraints: Any, layout: Layout) -> Any:
    """Those of one fit, with each of NumPyro's transforms traced."""

    def traced(constraint: Constraint, shape: Shape, free_shape: Shape) -> Constraint:
        if type(constraint) is not Transformed:
            return constraint
        value, free = (jax.ShapeDtypeStruct(own, layout.dtype) for own in (shape, free_shape))
        maps = Maps(trace(constraint.constrain, free), trace(constraint.unconstrain, value), {})
        return Mapped(maps, repr(constraint))

    return constraints and tuple(map(traced, constraints, layout.shapes, layout.free_shapes))


def giving_no_numpyro(program: Program, layout: Layout) -> Program:
    """The same for a program that computes constraints."""
    return trace(lambda *inputs: without_numpyro(program(*inputs), layout), *program.code.inputs)
