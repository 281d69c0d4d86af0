"""What a traced function computes, apart from the numbers that it found while tracing.

Two traces that differ only in their data give equal blocks, and so share compiled programs.
JAX itself sets arrays apart, but writes scalars, such as a mean taken in NumPy, into the trace.
"""

import collections
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import is_traced
from iterlap_jax._unstable.control_flow import OPENERS, RUNNERS
from iterlap_jax._unstable.equinox import is_runtime_check
from iterlap_jax._unstable.jax import (
    CUSTOM_JVP,
    CUSTOM_VJP,
    INDEXING,
    Literal,
    bind,
    inner_jaxprs,
    is_jaxpr,
    is_jaxs_own,
    num_constants,
    opened,
    traceback_of,
    user_context,
    with_present_precision,
    without_callback,
)

# ("local", slot), ("array", index), ("scalar", dtype, index) or ("fixed", dtype, shape, bytes).
Operand = tuple[Any, ...]
Constants = tuple[list[Array], dict[str, Array]]


@dataclasses.dataclass(frozen=True)
class Step:
    """One operation. Those that are opened, such as loops, have `blocks` to run."""

    primitive: Any
    operands: tuple[Operand, ...]
    blocks: tuple["Block", ...]
    settings: Hashable  # Stands for `params` in comparisons.
    num_results: int
    params: dict[str, Any] = dataclasses.field(compare=False)
    traceback: Any = dataclasses.field(compare=False)  # So that an error can name its line.


@dataclasses.dataclass(frozen=True)
class Block:
    """Steps in order. The inputs fill the first local slots, and each step's results the next."""

    input_types: tuple[tuple[Any, Any], ...]
    steps: tuple[Step, ...]
    outputs: tuple[Operand, ...]


class Reader:
    """Turns jaxprs into blocks, and collects copies of their constants."""

    def __init__(self, *, lifts: bool = True, reads_rules: bool = True) -> None:
        self._lifts, self._reads_rules = lifts, reads_rules
        self._arrays: list[Any] = []
        self._scalars: dict[str, list[Any]] = collections.defaultdict(list)

    @property
    def constants(self) -> Constants:
        """The arrays, and one vector of scalars for each dtype."""
        return self._arrays, {name: np.array(row, name) for name, row in self._scalars.items()}  # type: ignore[misc]

    def read(self, closed: Any) -> Block:
        """The block of a jaxpr, without the steps that nothing uses."""
        jaxpr, constants = opened(closed)
        values = dict(zip(jaxpr.constvars, constants, strict=False))
        inputs = [var for var in jaxpr.constvars if var not in values] + list(jaxpr.invars)
        known: dict[Any, Operand] = {var: ("local", slot) for slot, var in enumerate(inputs)}
        num_slots, steps = len(inputs), []

        def operand(atom: Any, is_index: bool = False) -> Operand:
            if isinstance(atom, Literal):
                return self._constant(atom.val, atom.aval, is_index)
            if atom not in known:
                known[atom] = self._constant(values[atom], atom.aval, is_index)
            return known[atom]

        for equation in needed(jaxpr):
            # Positions in an array would compile slowly as variables.
            indexes = equation.primitive.name in INDEXING
            steps.append(self._step(equation, [operand(atom, indexes) for atom in equation.invars]))
            for var in equation.outvars:
                known[var], num_slots = ("local", num_slots), num_slots + 1
        types = tuple(
            (var.aval.shape, var.aval.dtype) for var in inputs if hasattr(var.aval, "dtype")
        )
        return Block(types, tuple(steps), tuple(map(operand, jaxpr.outvars)))

    def _constant(self, value: Any, aval: Any, is_index: bool) -> Operand:
        is_numeric = isinstance(getattr(aval, "dtype", None), np.dtype) and _is_known(value)
        if not is_numeric or (self._lifts and aval.shape and isinstance(value, Array)):
            if not self._lifts:
                return ("unique", object())
            self._arrays.append(value)
            return ("array", len(self._arrays) - 1)
        # A copy, since the user can change a NumPy array in place.
        copy = np.array(value, aval.dtype)
        if not self._lifts or (is_index and not copy.ndim and copy.dtype.kind in "iu"):
            return ("fixed", copy.dtype, copy.shape, copy.tobytes())
        if copy.ndim or copy.dtype.kind not in "biufc":
            self._arrays.append(copy)
            return ("array", len(self._arrays) - 1)
        row = self._scalars[copy.dtype.name]
        row.append(copy)
        return ("scalar", copy.dtype.name, len(row) - 1)

    def _step(self, equation: Any, operands: list[Operand]) -> Step:
        primitive, params, count = equation.primitive, equation.params, len(equation.outvars)
        parts = OPENERS[primitive.name](equation) if primitive.name in OPENERS else None
        blocks: tuple[Block, ...] = ()
        if parts is None:
            settings = self._settings(equation)
        else:
            blocks = tuple(map(self.read, parts[0]))
            params = parts[1]
            settings = tuple(params.items())
        traceback = traceback_of(equation)
        return Step(primitive, tuple(operands), blocks, settings, count, params, traceback)

    def _settings(self, equation: Any) -> Hashable:
        if equation.primitive.name in (CUSTOM_JVP, CUSTOM_VJP):
            # The rules are Python functions, new in every trace. What they compute counts.
            rules = self._rules(equation) if self._reads_rules else None
            (body,) = inner_jaxprs(equation)
            return self._describe(body), num_constants(equation), rules
        # Equinox's is a new function in every trace, and a fit never calls it.
        params = without_callback(equation, is_runtime_check)
        return tuple((name, self._describe(value)) for name, value in params.items())

    def _describe(self, value: Any) -> Hashable:
        if is_jaxpr(value):
            return Reader(lifts=False, reads_rules=self._reads_rules).read(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._describe, value))
        return value if isinstance(value, Hashable) else object()

    def _rules(self, equation: Any) -> Hashable:
        """The derivative of a call with a custom rule, which can hold data of its own."""
        first = num_constants(equation)
        if not first and is_jaxs_own(equation):
            return None

        def derivative(*operands: Array) -> Any:
            moving = {i: x for i, x in enumerate(operands) if i >= first and _is_inexact(x)}

            def call(moved: dict[int, Array]) -> list[Array]:
                values = [moved.get(i, operand) for i, operand in enumerate(operands)]
                return list(filter(_is_inexact, bind(equation.primitive, equation.params, values)))

            if equation.primitive.name == CUSTOM_JVP:
                return jax.jvp(call, (moving,), (moving,))
            results, pull_back = jax.vjp(call, moving)
            return results, pull_back(results)

        types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
        try:
            return Reader(lifts=False, reads_rules=False).read(jax.make_jaxpr(derivative)(*types))
        except Exception as error:
            # Some rules exist to refuse a derivative that is never asked for.
            return type(error).__name__


def run(block: Block, constants: Constants, inputs: Sequence[Array]) -> list[Array]:
    """Trace `block` again, with these constants."""
    slots, (arrays, scalars) = list(inputs), constants

    def value(operand: Operand) -> Any:
        match operand:
            case ("local", slot):
                return slots[slot]
            case ("array", index):
                return arrays[index]
            case ("scalar", name, index):
                return scalars[name][index]
        return np.frombuffer(operand[3], operand[1]).reshape(operand[2])

    for step in block.steps:
        operands = list(map(value, step.operands))
        if step.blocks:
            bodies = [
                lambda *args, inner=inner: run(inner, constants, args) for inner in step.blocks
            ]
            slots += RUNNERS[step.primitive.name](bodies, operands, **step.params)
        else:
            # A trace that was made for one kind of device may run on another.
            params = with_present_precision(step.primitive, step.params)
            with user_context(step.traceback):
                slots += bind(step.primitive, params, operands)
    return list(map(value, block.outputs))


def settings_of(equation: Any) -> Hashable:
    """Equal for equations whose parameters compute the same."""
    return Reader()._settings(equation)


def needed(jaxpr: Any, keeps_effects: bool = True) -> list[Any]:
    """The equations that the results, or effects, depend on."""
    live, needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if (keeps_effects and equation.effects) or not live.isdisjoint(equation.outvars):
            live.update(var for var in equation.invars if not isinstance(var, Literal))
            needed.append(equation)
    return needed[::-1]


def _is_known(value: Any) -> bool:
    return not is_traced(value) and not isinstance(value, jax.Ref)


def _is_inexact(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def has_own_rule(equation: Any) -> bool:
    """Whether an equation has a derivative rule that may not be differentiable in turn."""
    name = equation.primitive.name
    return name == CUSTOM_VJP or (name == CUSTOM_JVP and not is_jaxs_own(equation))
