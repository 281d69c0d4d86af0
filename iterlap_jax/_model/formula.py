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
from iterlap_jax._model.formula_limits import (
    MAX_RESULT_SIZE,
    MAX_TURNS,
    Meter,
    TooLargeError,
    turns_for,
)
from iterlap_jax._model.program import Code, Program
from iterlap_jax._model.widening import widened
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._unstable.control_flow import RUNNERS
from iterlap_jax._unstable.jax import LOOP, interpret, opened
from iterlap_jax._unstable.operations import (
    OPERATIONS,
    NotArithmeticError,
    describe,
    spelt_out,
)

Formula = dict[str, Any]
Turns = Any  # How many steps its `while` loops may still take. None if it has none.


def formula_of(program: Program, num_batch_axes: int, wanted: Callable[[Any], Any]) -> Formula:
    """That of `wanted(outputs)`. The leaves of the program are its first inputs.

    Raises:
        NotArithmeticError: If it needs anything else, or more than a reader would allow.
    """
    code = program.code

    def run(constants: Any, inputs: list[Array]) -> Any:
        return wanted(code.output_structure.unflatten(code.run(constants, inputs)))

    constants = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[num_batch_axes:], leaf.dtype),
        program.constants,
    )
    with jax.enable_x64(not code.is_narrow):
        closed, outputs = jax.make_jaxpr(run, return_shape=True)(constants, code.inputs)
        formula = _write(closed)
        try:
            measure(formula, jax.tree.leaves(constants), 0, code.inputs, outputs, code.is_narrow)
        except TooLargeError as error:
            raise NotArithmeticError(str(error)) from error
    return formula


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


def _run(formula: Formula, meter: Meter, turns: Turns, *inputs: Any) -> list[Any]:
    """Trace a formula. The turns that its loops have left come first, and then its results."""
    slots = [*inputs, *formula["constants"]]
    for name, places, settings, inner in formula["steps"]:
        operands = [jnp.asarray(slots[place]) for place in places]
        if inner:
            bodies = [functools.partial(_run, body, meter) for body in inner]
            turns, *results = _CONTROL[name](bodies, meter, turns, operands, **settings)
        else:
            # This one alone makes a number of results that the file need not spell out.
            meter.expect(operands[0].shape[settings[0]] if name == "unstack" else 0)
            results = OPERATIONS[name][0](*operands, *_tuples(settings))
        results = jax.tree.leaves(results)
        meter.count(results)
        slots += results
    return [turns, *(jnp.asarray(slots[place]) for place in formula["outputs"])]


def _cond(branches: list[Any], meter: Meter, turns: Turns, operands: list[Any]) -> list[Any]:
    return RUNNERS["cond"](branches, [operands[0], turns, *operands[1:]])


def _scan(
    bodies: list[Any], meter: Meter, turns: Turns, operands: list[Any], **options: Any
) -> list[Any]:
    first = len(operands) - options["num_stacked"] - options["num_carried"]

    def body(*inputs: Any) -> list[Any]:
        return bodies[0](inputs[first], *inputs[:first], *inputs[first + 1 :])

    before = meter.repeats
    meter.repeats *= max(1, options["length"])
    meter.count([])
    options |= {"num_carried": options["num_carried"] + 1, "unroll": 1}
    results = RUNNERS["scan"]([body], [*operands[:first], turns, *operands[first:]], **options)
    meter.repeats = before
    return results


def _while(
    bodies: list[Any],
    meter: Meter,
    turns: Turns,
    operands: list[Any],
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Any]:
    start = cond_nconsts + body_nconsts

    def step(state: list[Any]) -> list[Any]:
        before = meter.work
        turns, *results = bodies[1](state[0], *operands[cond_nconsts:start], *state[2:])
        turns, goes_on = bodies[0](turns, *operands[:cond_nconsts], *results)
        return [turns - turns_for((meter.work - before) // meter.repeats), goes_on, *results]

    first = [*bodies[0](turns, *operands[:cond_nconsts], *operands[start:]), *operands[start:]]
    turns, _, *results = jax.lax.while_loop(lambda state: state[1] & (state[0] > 0), step, first)
    return [turns, *results]


_CONTROL: dict[str, Callable[..., list[Any]]] = {"cond": _cond, "scan": _scan, "while": _while}


def _has_loop(formula: Formula) -> bool:
    return any(step[0] == LOOP or any(map(_has_loop, step[3])) for step in formula["steps"])


def _turns_of(formula: Formula) -> Turns:
    return jnp.int32(MAX_TURNS) if _has_loop(formula) else None


def measure(
    formula: Formula,
    constants: list[Any],
    num_batch_axes: int,
    inputs: list[Any],
    outputs: Any,
    is_narrow: bool,
) -> int:
    """Give the size of the largest array that a formula computes, without computing any.

    Raises:
        TooLargeError: If it asks for more than a file may.
        ValueError: Or another error, unless its steps fit together and give the outputs.
    """
    own = [jax.ShapeDtypeStruct(x.shape[num_batch_axes:], x.dtype) for x in constants]
    meter = Meter()
    with jax.enable_x64(has_x64() and not is_narrow):
        found = jax.eval_shape(
            lambda *x: _run(formula, meter, _turns_of(formula), *x)[1:], *own, *inputs
        )
    if [x.shape for x in found] != [x.shape for x in jax.tree.leaves(outputs)]:
        raise ValueError("a formula does not give the shapes that it claims")
    # A result may well be as large as the data.
    held = sum(x.size for x in (*own, *formula["constants"]))
    if max((x.size for x in found), default=0) > max(MAX_RESULT_SIZE, held):
        raise TooLargeError(f"a result of over {MAX_RESULT_SIZE:,} entries")
    return meter.largest


def _tuples(item: Any) -> Any:
    return tuple(map(_tuples, item)) if isinstance(item, list) else item


def _unknown(dtype: np.dtype) -> np.ndarray:
    """Give what stands for the result of a loop that was cut short."""
    return np.array(
        np.nan if dtype.kind in "fc" else np.iinfo(dtype).min if dtype.kind == "i" else 0, dtype
    )


class FormulaCode(Code):
    """The code of a loaded program, whose constants are a list."""

    def __init__(
        self, formula: Formula, inputs: Any, outputs: Any, size: int, is_narrow: bool
    ) -> None:
        self.formula, self.is_narrow = formula, is_narrow
        self.primitives = frozenset([LOOP] if _has_loop(formula) else [])
        text = json.dumps(formula, default=lambda x: hash((x.dtype, x.shape, x.tobytes())))
        super().__init__((text, *inputs), inputs, outputs, size)

    def run(self, constants: Any, inputs: list[Array]) -> list[Array]:
        if self.is_widened_by(inputs):
            return widened(self.run, num_data=1)(constants, inputs)
        turns, *results = _run(self.formula, Meter(), _turns_of(self.formula), *constants, *inputs)
        if turns is None:
            return results
        return [jnp.where(turns > 0, result, _unknown(result.dtype)) for result in results]

    def check_loops(self, constants: Any, inputs: list[Any]) -> None:
        """Raise `TooLargeError` unless its loops end, at these inputs."""

        def turns_left(*given: Any) -> Turns:
            return _run(self.formula, Meter(), _turns_of(self.formula), *given)[0]

        with jax.enable_x64(has_x64() and not self.is_narrow):
            if jax.jit(turns_left)(*constants, *inputs) <= 0:
                raise TooLargeError("a loop that does not end")

    def __reduce__(self) -> tuple[Any, ...]:
        return FormulaCode, (self.formula, self.inputs, self.outputs, self.size, self.is_narrow)
