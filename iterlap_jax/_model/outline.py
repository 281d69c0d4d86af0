"""A trace, taken apart into its form, its sizes and its constants.

Traces of one model on data of different lengths mostly have the same form. Then the longest can
compute what any other does, given that one's sizes and constants. Each was traced at its own
length, so this is exact even where the model counts or centres its rows.
"""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._model.computation import needed, settings_of
from iterlap_jax._model.program import jaxpr_of
from iterlap_jax._unstable import padding
from iterlap_jax._unstable.control_flow import OPENERS, RUNNERS
from iterlap_jax._unstable.jax import (
    CUSTOM_JVP,
    Literal,
    bind,
    inner_jaxprs,
    is_jaxs_own,
    opened,
    primitives_in,
)

_CALLS = frozenset(("jit", CUSTOM_JVP))
_ENTRYWISE = padding.ENTRYWISE | _CALLS | {"broadcast_in_dim"}


class _Line(NamedTuple):
    """Operands and results are slots. A loop or a branch has `bodies` and their `options`."""

    equation: Any
    operands: tuple[int, ...]
    results: range
    offsets: range  # Places among the sizes.
    bodies: tuple["_Body", ...] = ()
    options: Any = None


class _Body(NamedTuple):
    inputs: Sequence[int]
    lines: list[_Line]
    outputs: list[int]


class Outline:
    """Every value has a slot.

    Attributes:
        form: Equal for traces that differ only in `sizes` and `constants`.
        sizes: Of all axes of all values, and the offsets of slices.
        constants: By slot.
        types: The shapes and types of the results.
        outputs: Their slots, in the same structure.
    """

    def __init__(self, closed: Any, types: Any = None) -> None:
        self.types = types
        self.constants: dict[int, Any] = {}
        self.primitives: set[tuple[str, str]] = set()  # With the kind of their results.
        self._form: list[Hashable] = []
        self._sizes: list[int] = []
        self._axes: list[range] = []  # The places of each slot's sizes.
        self._main = self._read_body(closed)
        structure: Any = jax.tree.structure(self._main.outputs if types is None else types)
        self.form, self.sizes = (*self._form, structure), np.array(self._sizes, np.int32)
        self.outputs = structure.unflatten(self._main.outputs)

    def shape_of(self, slot: int) -> tuple[int, ...]:
        """That of one value."""
        return tuple(self._sizes[at] for at in self._axes[slot])

    @property
    def inputs(self) -> Sequence[int]:
        """The slots of the arguments' leaves."""
        return self._main.inputs

    def lightened(self, form: Any) -> "Outline":
        """Only the numbers, with an equal `form` that others share. It cannot be evaluated."""
        light = copy.copy(self)
        light.form, light._main = form, _Body((), [], [])
        light._form, light._sizes, light._axes = [], [], []
        return light

    def _note_sizes(self, sizes: Sequence[int]) -> range:
        self._sizes += sizes
        return range(len(self._sizes) - len(sizes), len(self._sizes))

    def _new_slots(self, atoms: Sequence[Any]) -> range:
        for atom in atoms:
            shape = atom.aval.shape
            # An empty axis has no last entry to repeat.
            self._form.append(
                (atom.aval.dtype, len(shape) if all(shape) else tuple(map(bool, shape)))
            )
            self._axes.append(self._note_sizes(shape))
        return range(len(self._axes) - len(atoms), len(self._axes))

    def _new_constant(self, atom: Any, value: Any) -> int:
        (slot,) = self._new_slots([atom])
        is_numeric = isinstance(atom.aval.dtype, np.dtype)
        self.constants[slot] = np.array(value, atom.aval.dtype) if is_numeric else value
        self._form.append(is_numeric or object())
        return slot

    def _read_body(self, closed: Any) -> _Body:
        jaxpr, constants = opened(closed)
        inputs = self._new_slots([*jaxpr.constvars[len(constants) :], *jaxpr.invars])
        lines: list[_Line] = []
        outputs = self._read(closed, inputs, lines)
        self._form.append((inputs, *outputs))
        return _Body(inputs, lines, outputs)

    def _read(self, closed: Any, inputs: Sequence[int], lines: list[_Line]) -> list[int]:
        jaxpr, constants = opened(closed)
        values = dict(zip(jaxpr.constvars, constants, strict=False))
        slots = dict(zip([*jaxpr.constvars[len(values) :], *jaxpr.invars], inputs, strict=True))

        def slot_of(atom: Any) -> int:
            if isinstance(atom, Literal):
                return self._new_constant(atom, atom.val)
            if atom not in slots:
                slots[atom] = self._new_constant(atom, values[atom])
            return slots[atom]

        for equation in needed(jaxpr):
            operands = tuple(map(slot_of, equation.invars))
            results: Sequence[int]
            if _is_inlined(equation):
                results = self._read(next(inner_jaxprs(equation)), operands, lines)
            else:
                lines.append(self._line(equation, operands))
                results = lines[-1].results
            slots.update(zip(equation.outvars, results, strict=True))
        return list(map(slot_of, jaxpr.outvars))

    def _line(self, equation: Any, operands: tuple[int, ...]) -> _Line:
        name = equation.primitive.name
        bodies: tuple[_Body, ...] = ()
        offsets: Sequence[int] = ()
        options: Any = None
        form: Hashable
        if name in padding.RULES:
            form, offsets = (
                padding.RULES[name].form(equation),
                padding.RULES[name].offsets(equation),
            )
            # Only a compiler that sees this exponent can avoid a general power.
            if name == "pow" and np.array_equal(self.constants.get(operands[1], 0), 2):
                form = options = "square"
        elif name != "jit" and name in OPENERS and (parts := OPENERS[name](equation)):
            bodies, options = tuple(map(self._read_body, parts[0])), parts[1]
            offsets = [options["length"]] if "length" in options else []
            form = *(x for key, x in options.items() if key != "length"), all(offsets)
        elif (form := _entrywise_form(equation)) is None:
            shapes = tuple(atom.aval.shape for atom in equation.invars)
            form = settings_of(equation), shapes
        self._form.append((name, operands, form))
        self.primitives.update((name, getattr(x.aval.dtype, "kind", "")) for x in equation.outvars)
        results = self._new_slots(equation.outvars)
        return _Line(equation, operands, results, self._note_sizes(offsets), bodies, options)

    def sources(self, wanted: Sequence[int]) -> set[int]:
        """All slots on which those `wanted` depend."""
        found = set(wanted)
        for line in reversed(self._main.lines):
            if not found.isdisjoint(line.results):
                found.update(line.operands)
        return found

    def evaluate(self, wanted: Any, known: dict[int, Any], sizes: Sequence[padding.Size]) -> Any:
        """A pytree of slots, from the `known` inputs and constants, and the true `sizes`."""
        needed = self.sources(jax.tree.leaves(wanted))

        def run(lines: list[_Line], values: dict[int, Any]) -> dict[int, Any]:
            for line in lines:
                bodies = [functools.partial(call, body) for body in line.bodies]
                operands = [values[slot] for slot in line.operands]
                values.update(
                    zip(line.results, self._apply(line, bodies, operands, sizes), strict=True)
                )
            return values

        def call(body: _Body, *inputs: Array) -> list[Array]:
            values = run(body.lines, known | dict(zip(body.inputs, inputs, strict=True)))
            return [values[slot] for slot in body.outputs]

        lines = [line for line in self._main.lines if not needed.isdisjoint(line.results)]
        return jax.tree.map(run(lines, dict(known)).get, wanted)

    def _apply(
        self, line: _Line, bodies: list[Any], operands: list[Any], sizes: Sequence[padding.Size]
    ) -> list[Array]:
        equation, name = line.equation, line.equation.primitive.name
        offsets = tuple(sizes[at] for at in line.offsets)
        if bodies and offsets and type(offsets[0]) is not int:
            return padding.scan(bodies, operands, offsets[0], line.options)
        if bodies:
            return RUNNERS[name](bodies, operands, **line.options)
        shapes, result_shapes = (
            [tuple(sizes[at] for at in self._axes[slot]) for slot in slots]
            for slots in (line.operands, line.results)
        )
        if line.options == "square":
            return [jax.lax.integer_pow(operands[0], 2)]
        every = (size for shape in (*shapes, *result_shapes, offsets) for size in shape)
        if name not in padding.RULES or all(type(size) is int for size in every):
            return bind(equation.primitive, equation.params, operands)
        step = padding.Padded(equation, operands, shapes, result_shapes, offsets)
        return padding.RULES[name].run(step)


def _is_inlined(equation: Any) -> bool:
    # `widening` knows some calls without operands by their names.
    if equation.primitive.name == "jit":
        return bool(equation.invars) or any(x.aval.shape for x in equation.outvars)
    if equation.primitive.name != CUSTOM_JVP or not is_jaxs_own(equation):
        return False
    used = primitives_in(next(inner_jaxprs(equation)))
    return not used <= _ENTRYWISE and used <= _CALLS.union(padding.RULES)


def _entrywise_form(equation: Any) -> Hashable:
    """Of a call with a custom derivative, like `logaddexp`, that works entry by entry."""
    if equation.primitive.name != CUSTOM_JVP:
        return None
    (body,) = inner_jaxprs(equation)
    if not primitives_in(body) <= _ENTRYWISE:
        return None
    inner = Outline(body)
    if any(map(np.ndim, inner.constants.values())):
        return None
    return inner.form, *(value.tobytes() for value in inner.constants.values())


def outline_of(function: Callable[..., Any], *types: Any) -> Outline:
    """Run `function` now, on traced arguments of these types."""
    return Outline(*jaxpr_of(function, *types))
