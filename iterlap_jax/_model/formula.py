"""A program as a list of arithmetic operations, which a file can hold and any release can read.

A formula is `{"constants": [...], "steps": [...], "outputs": [...]}`. Its inputs fill the first
slots, its constants the next, and then each step's results. A step is `[operation, slots, settings,
inner formulas]`. Unlike JAX's own export, it cannot call anything, and does not expire.
"""

import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._model.computation import needed
from iterlap_jax._model.program import Code, Program
from iterlap_jax._model.widening import widened
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._unstable.jax import interpret, opened
from iterlap_jax._unstable.operations import (
    CONTROL,
    OPERATIONS,
    NotArithmeticError,
    describe,
    spelt_out,
)

Formula = dict[str, Any]


def formula_of(program: Program, num_batch_axes: int, wanted: Callable[[Any], Any]) -> Formula:
    """That of `wanted(outputs)`. The leaves of the program are its first inputs.

    Raises:
        NotArithmeticError: If it needs anything else.
    """
    code = program.code

    def run(constants: Any, inputs: list[Array]) -> Any:
        return wanted(code.output_structure.unflatten(code.run(constants, inputs)))

    constants = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[num_batch_axes:], leaf.dtype),
        program.constants,
    )
    with jax.enable_x64(not code.is_narrow):
        return _write(jax.make_jaxpr(run)(constants, code.inputs))


def _write(closed: Any) -> Formula:
    constants: list[np.ndarray] = []
    steps: list[list[Any]] = []
    num_results = 0

    # A place is a kind and a number, since the slots are known only at the end.
    def constant(value: Any, aval: Any) -> tuple[int, int]:
        if not isinstance(aval.dtype, np.dtype) or aval.dtype.kind not in "biufc":
            raise NotArithmeticError(f"an array of {aval.dtype}")
        constants.append(np.array(value, aval.dtype))
        return 1, len(constants) - 1

    def step(equation: Any, operands: list[Any]) -> list[Any]:
        nonlocal num_results
        found = describe(equation)
        if found is None:
            return inline(spelt_out(equation), operands)
        steps.append([equation.primitive.name, operands, found[0], [*map(_write, found[1])]])
        first, num_results = num_results, num_results + len(equation.outvars)
        return [(2, at) for at in range(first, num_results)]

    def inline(closed: Any, inputs: Sequence[Any]) -> list[Any]:
        live = needed(opened(closed)[0], keeps_effects=False)
        return interpret(closed, inputs, constant, step, live)

    num_inputs = len(opened(closed)[0].invars)
    outputs = inline(closed, [(0, at) for at in range(num_inputs)])

    def slots(places: list[tuple[int, int]]) -> list[int]:
        return [(0, num_inputs, num_inputs + len(constants))[kind] + at for kind, at in places]

    return {
        "constants": constants,
        "steps": [[name, slots(operands), *rest] for name, operands, *rest in steps],
        "outputs": slots(outputs),
    }


def _run(formula: Formula, *inputs: Any) -> list[Array]:
    slots = [*inputs, *map(jnp.asarray, formula["constants"])]
    for name, places, settings, inner in formula["steps"]:
        operands = [slots[place] for place in places]
        if inner:
            bodies: Any = [functools.partial(_run, body) for body in inner]
            results = CONTROL[name](bodies, operands, **settings)
        else:
            results = OPERATIONS[name][0](*operands, *_tuples(settings))
        slots += jax.tree.leaves(results)
    return [jnp.asarray(slots[place]) for place in formula["outputs"]]


def _tuples(item: Any) -> Any:
    return tuple(map(_tuples, item)) if isinstance(item, list) else item


class FormulaCode(Code):
    """The code of a loaded program, whose constants are a list."""

    def __init__(
        self, formula: Formula, inputs: Any, outputs: Any, size: int, is_narrow: bool
    ) -> None:
        self.formula, self.is_narrow = formula, is_narrow
        text = json.dumps(formula, default=lambda x: hash((x.dtype, x.shape, x.tobytes())))
        super().__init__((text, *inputs), inputs, outputs, size)

    def run(self, constants: Any, inputs: list[Array]) -> list[Array]:
        if self.is_widened_by(inputs):
            return widened(self.run, num_data=1)(constants, inputs)
        return _run(self.formula, *constants, *inputs)

    def check(self, constants: list[Any], num_batch_axes: int) -> None:
        """Raise unless the steps fit together and give the outputs. Nothing is computed."""
        own = [jax.ShapeDtypeStruct(x.shape[num_batch_axes:], x.dtype) for x in constants]
        with jax.enable_x64(has_x64() and not self.is_narrow):
            found = jax.eval_shape(functools.partial(_run, self.formula), *own, *self.inputs)
        if [x.shape for x in found] != [x.shape for x in jax.tree.leaves(self.outputs)]:
            raise ValueError("a formula does not give the shapes that it claims")

    def __reduce__(self) -> tuple[Any, ...]:
        return FormulaCode, (self.formula, self.inputs, self.outputs, self.size, self.is_narrow)
