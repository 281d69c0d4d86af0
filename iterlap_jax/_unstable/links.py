"""Which entries of a function's inputs meet in its results, from the structure of its trace.

Each entry of each array gets a label: `FIXED`, `VARYING`, or from `FIRST` on the number of an input
entry that it depends on. Where two such numbers meet, they are linked and the larger goes on.
A primitive without a rule links all that it reads, so no link is ever missed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from iterlap_jax._unstable.jax import PLAIN_CALLS, bind, inner_jaxprs, interpret
from iterlap_jax._unstable.padding import ENTRYWISE

FIXED, VARYING, FIRST = 0, 1, 2

# NumPy's forms of the commonest moves compile nothing.
_MOVES_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda xs, shape, params: np.expand_dims(
        xs[0], tuple(set(range(len(shape))) - set(params["broadcast_dimensions"]))
    ),
    "concatenate": lambda xs, _, params: np.concatenate(xs, params["dimension"]),
    "squeeze": lambda xs, shape, _: xs[0].reshape(shape),
    "stack": lambda xs, _, params: np.stack(xs, params["axis"]),
    "transpose": lambda xs, _, params: xs[0].transpose(params["permutation"]),
}
_OTHER_MOVES = "pad", "reshape", "rev", "slice", "split", "tile", "unstack"
_ALONG_AXES = "reduce_", "arg", "cum"
_OF_MATRICES = "cholesky", "eigh", "lu"


class _Node(NamedTuple):
    labels: np.ndarray
    value: Callable[[], Any]  # For inputs of zero. Few are ever computed, such as indices.


class Links:
    """For a trace and the labels of its inputs.

    Attributes:
        labels: Those of each result.
        values: For each result, a function that computes it for inputs of zero.
        pairs: `[2, n]` labels that are linked.
    """

    def __init__(self, closed: Any, labels: Sequence[Any]) -> None:
        self._pairs = [np.zeros((2, 0), np.int32)]
        inputs = [_unknown(aval, own) for aval, own in zip(closed.in_avals, labels, strict=True)]
        results = interpret(closed, inputs, _constant, self._step)
        self.labels, self.values = [x.labels for x in results], [x.value for x in results]
        self.pairs = np.concatenate(self._pairs, axis=1)

    def _step(self, equation: Any, operands: list[_Node]) -> list[_Node]:
        if equation.primitive.name in PLAIN_CALLS:
            return interpret(next(inner_jaxprs(equation)), operands, _constant, self._step)

        @functools.cache
        def values() -> list[Any]:
            return _evaluate(equation, [operand.value() for operand in operands])

        found = self._labels(equation, operands)
        return [
            _Node(np.broadcast_to(own, var.aval.shape), lambda at=at: values()[at])  # type: ignore[misc]
            for at, (var, own) in enumerate(zip(equation.outvars, found, strict=True))
        ]

    def _labels(self, equation: Any, operands: list[_Node]) -> list[Any]:
        name, params, xs = equation.primitive.name, equation.params, [x.labels for x in operands]
        shapes = [var.aval.shape for var in equation.outvars]
        highest = max((x.max(initial=FIXED) for x in xs), default=FIXED)
        if name in _MOVES_IN_NUMPY:
            return [_MOVES_IN_NUMPY[name](xs, shapes[0], params)]
        if highest < FIRST:
            return [np.int32(highest)] * len(shapes)
        if is_entrywise(equation):
            return [functools.reduce(self._join, xs)]
        if name in _OTHER_MOVES:
            return list(map(np.asarray, _evaluate(equation, xs)))
        if name.startswith(_ALONG_AXES) and ("axes" in params or "axis" in params):
            merged = self._merge(xs[0], params.get("axes", params.get("axis")))
            return [merged if "axis" in params else merged.reshape(shapes[0])]
        if name == "dot_general":
            return [self._product(xs, params["dimension_numbers"], shapes[0])]
        if name == "gather":
            return [self._gather(equation, *operands)]
        if name == "dynamic_slice" and all((x == FIXED).all() for x in xs[1:]):
            return [np.asarray(_evaluate(equation, [xs[0], *(x.value() for x in operands[1:])])[0])]
        if name == "scatter" and (xs[1] == FIXED).all():
            return [np.asarray(_evaluate(equation, [xs[0], operands[1].value(), xs[2]])[0])]
        if name == "triangular_solve":
            sides = self._merge(xs[1], -2 if params["left_side"] else -1)
            return [self._join(self._merge(xs[0], (-2, -1)), sides)]
        if name in _OF_MATRICES:
            merged = self._merge(xs[0], (-2, -1))[..., 0, 0]
            return [merged.reshape(merged.shape + (1,) * (len(x) - merged.ndim)) for x in shapes]
        return [self._merge(np.concatenate([x.ravel() for x in xs]), 0)[0]] * len(shapes)

    def _join(self, one: Any, other: Any) -> np.ndarray:
        one, other = np.broadcast_arrays(one, other)
        meet = (one >= FIRST) & (other >= FIRST) & (one != other)
        self._pairs.append(np.stack([one[meet], other[meet]]))
        return np.maximum(one, other)

    def _merge(self, labels: np.ndarray, axes: Any) -> np.ndarray:
        """One label along these axes, which keep a length of one."""
        highest = labels.max(axis=axes, keepdims=True, initial=FIXED)
        self._join(labels, highest)
        return highest

    def _product(self, xs: list[np.ndarray], numbers: Any, shape: tuple[int, ...]) -> np.ndarray:
        sides = []
        for x, summed, batch in zip(xs, *numbers, strict=True):
            merged = np.moveaxis(self._merge(x, tuple(summed)), batch, range(len(batch)))
            sides.append(merged.reshape(np.prod(shape[: len(batch)], dtype=int), -1))
        return self._join(sides[0][:, :, None], sides[1][:, None]).reshape(shape)

    def _gather(self, equation: Any, source: _Node, indices: _Node) -> np.ndarray:
        numbers = equation.params["dimension_numbers"]
        by_index = np.expand_dims(self._merge(indices.labels, -1)[..., 0], numbers.offset_dims)
        if source.labels.max(initial=FIXED) < FIRST:
            return np.maximum(by_index, source.labels.max(initial=FIXED))
        # An index that is not fixed may read any entry of its axis.
        varies = (indices.labels != FIXED).reshape(-1, indices.labels.shape[-1]).any(axis=0)
        merged = self._merge(source.labels, tuple(np.compress(varies, numbers.start_index_map)))
        (read,) = _evaluate(
            equation,
            [np.broadcast_to(merged, source.labels.shape), np.where(varies, 0, indices.value())],
            mode=jax.lax.GatherScatterMode.CLIP,
            fill_value=None,
        )
        return self._join(by_index, np.asarray(read))


def is_entrywise(equation: Any) -> bool:
    """Whether each entry of its one result depends only on the same entry of each operand."""
    name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
    if name in PLAIN_CALLS:
        inner = next(inner_jaxprs(equation)).eqns
        is_alike = len(equation.outvars) == 1 and set(shapes) <= {
            equation.outvars[0].aval.shape,
            (),
        }
        return is_alike and all(is_entrywise(x) or _spreads_a_scalar(x) for x in inner)
    return name in ENTRYWISE and len(equation.outvars[0].aval.shape) == max(map(len, shapes))


def _spreads_a_scalar(equation: Any) -> bool:
    return equation.primitive.name == "broadcast_in_dim" and not equation.invars[0].aval.shape


def _evaluate(equation: Any, operands: list[Any], **changes: Any) -> list[Any]:
    with jax.ensure_compile_time_eval():
        return bind(equation.primitive, equation.params | changes, operands)


def _unknown(aval: Any, labels: Any) -> _Node:
    whole = np.broadcast_to(np.asarray(labels, np.int32), aval.shape)
    return _Node(whole, lambda: np.zeros(aval.shape, aval.dtype))


def _constant(value: Any, aval: Any) -> _Node:
    if isinstance(value, jax.core.Tracer):
        return _unknown(aval, VARYING)
    return _Node(np.broadcast_to(np.int32(FIXED), aval.shape), lambda: value)
