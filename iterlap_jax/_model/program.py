"""A function, traced once and frozen: it runs none of the user's code again."""

import abc
import dataclasses
import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from iterlap_jax._checks import inside_transformation
from iterlap_jax._model.computation import Block, Constants, Operand, Reader, has_own_rule, run
from iterlap_jax._model.widening import widened
from iterlap_jax._numerics.compiling import ROWS_AT_ONCE, has_x64, jitted, on_rows
from iterlap_jax._numerics.hardware import LEAST_FOR_A_DEVICE, on_cpu, on_host_if, widths_for
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._unstable.jax import FOREIGN_CALLS, LOOP, equations_in, inner_jaxprs, primitives_in

_CHEAP_SIZE = 2**16
_COST_OF_CALLING_OUT = 2**18
_WHILE_STEPS = 32  # A guess.


class _Identity:
    """Shared by equal codes, so that comparing them is quick."""


_IDENTITIES: weakref.WeakValueDictionary[Hashable, _Identity] = weakref.WeakValueDictionary()


class Code(abc.ABC):
    """The static part of a program. Codes that compute the same are equal."""

    primitives: frozenset[str] = frozenset()
    has_own_rules = False  # For derivatives.
    is_narrow = False  # Whether it was traced without x64, and so its data were rounded.

    def __init__(self, content: Hashable, inputs: list[Any], outputs: Any, size: int) -> None:
        self.inputs, self.outputs = inputs, outputs  # Shapes and types, of leaves and of a pytree.
        self.output_structure: Any = jax.tree.structure(outputs)
        self.size = size  # How many numbers one evaluation produces.
        self._identity = _IDENTITIES.setdefault((content, self.output_structure), _Identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._identity is other._identity

    def __hash__(self) -> int:
        return id(self._identity)

    def __deepcopy__(self, _: Any) -> "Code":
        return self

    @property
    def calls_out(self) -> bool:
        """Whether it calls Python or a foreign library, which may fail under `vmap`."""
        return not self.primitives.isdisjoint(FOREIGN_CALLS)

    def is_widened_by(self, inputs: Any) -> bool:
        """Whether it was traced in float32, and these inputs make it run in float64."""
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(inputs)] if self.is_narrow else []
        return has_x64() and np.float64 in dtypes

    def reads(self, slot: int) -> bool:
        """Whether the outputs may depend on the input leaf at `slot`."""
        return any(slot in own for own in self.sources())

    def varying_outputs(self) -> list[bool]:
        """Whether each output leaf may depend on any input."""
        return list(map(bool, self.sources()))

    def sources(self) -> list[frozenset[int]]:
        """For each output leaf, the slots of the inputs that it may depend on."""
        return [frozenset(range(len(self.inputs)))] * self.output_structure.num_leaves

    @abc.abstractmethod
    def run(self, constants: Constants, inputs: list[Array]) -> list[Array]:
        """The outputs for one set of inputs."""

    def run_rows(self, constants: Constants, rows: list[Array]) -> list[Array]:
        """The outputs for inputs on a leading axis."""
        if self.calls_out:
            return self._run_in_turn(constants, rows)
        return jax.vmap(self.run, (None, 0))(constants, rows)

    def _run_in_turn(self, constants: Constants, rows: list[Array]) -> list[Array]:
        return jax.lax.map(lambda row: self.run(constants, row), rows)


class _TracedCode(Code):
    def __init__(self, closed: Any, block: Block, constants: Constants, output: Any) -> None:
        self._structure: Any = jax.tree.structure(constants)
        leaves = jax.tree.leaves(constants)
        self._types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        self.block, self.is_narrow = block, not has_x64()
        self.primitives = primitives_in(closed)
        self.has_own_rules = any(map(has_own_rule, equations_in(closed)))
        inputs = [jax.ShapeDtypeStruct(*kind) for kind in block.input_types]
        super().__init__((block, self._types), inputs, types_of(output), _size(closed))

    def sources(self) -> list[frozenset[int]]:
        found = [frozenset([slot]) for slot in range(len(self.inputs))]

        def of(operand: Operand) -> frozenset[int]:
            return found[operand[1]] if operand[0] == "local" else frozenset()

        for step in self.block.steps:
            found += [frozenset().union(*map(of, step.operands))] * step.num_results
        return list(map(of, self.block.outputs))

    def run(self, constants: Constants, inputs: list[Array]) -> list[Array]:
        if self.is_widened_by(inputs):
            return widened(self.run, num_data=1)(constants, inputs)
        return list(map(jnp.asarray, run(self.block, constants, inputs)))

    def __reduce__(self) -> tuple[Any, ...]:
        # JAX can serialise a trace only after lowering it.
        (num_rows,) = jax.export.symbolic_shape("rows")
        constants = self._structure.unflatten(jax.ShapeDtypeStruct(*kind) for kind in self._types)
        rows = [jax.ShapeDtypeStruct((num_rows, *x.shape), x.dtype) for x in self.inputs]
        platforms = sorted({"cpu", "cuda", jax.export.default_export_platform()})
        # Not every operation can be mapped over an unknown number of rows at once.
        in_turn = jax.jit(lambda *args: self._run_in_turn(*args))
        export = jax.export.export(in_turn, platforms=platforms)
        with jax.enable_x64(not self.is_narrow), jax.default_matmul_precision("highest"):
            content = bytes(export(constants, rows).serialize())
        return _UnpickledCode, (content, self.inputs, self.outputs, self.size)


class _UnpickledCode(Code):
    """It gives the same values as the code that was pickled, but no derivatives."""

    def __init__(self, content: bytes, inputs: list[Any], outputs: Any, size: int) -> None:
        self._content = content
        with jax.enable_x64(True):  # Or its 64-bit types would be read as 32-bit ones.
            self._call = sequential_vmap(jax.export.deserialize(bytearray(content)).call)
        super().__init__(content, inputs, outputs, size)

    def run(self, constants: Constants, inputs: list[Array]) -> list[Array]:
        return [output[0] for output in self.run_rows(constants, [leaf[None] for leaf in inputs])]

    def run_rows(self, constants: Constants, rows: list[Array]) -> list[Array]:
        return self._call(constants, rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return _UnpickledCode, (self._content, self.inputs, self.outputs, self.size)


class _BoundCode(Code):
    """Its last inputs are among its constants, and its outputs may be cut to smaller shapes."""

    def __init__(self, whole: Code, inputs: list[Any], outputs: Any) -> None:
        self._whole, self._shapes = whole, tuple(leaf.shape for leaf in jax.tree.leaves(outputs))
        self.primitives, self.has_own_rules = whole.primitives, whole.has_own_rules
        self.is_narrow = whole.is_narrow
        super().__init__((whole, self._shapes), inputs, outputs, whole.size)

    def run(self, constants: Any, inputs: list[Array]) -> list[Array]:
        outputs = self._whole.run(constants[0], [*inputs, *constants[1]])
        return [x[*map(slice, shape)] for x, shape in zip(outputs, self._shapes, strict=True)]

    def __reduce__(self) -> tuple[Any, ...]:
        return _BoundCode, (self._whole, self.inputs, self.outputs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A pytree whose leaves are all the numbers that its function read."""

    constants: Constants
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        """The result for arguments of the traced shapes and types."""
        outputs = self.code.run(self.constants, jax.tree.leaves(args))
        return self.code.output_structure.unflatten(outputs)

    def given(self, last: list[Any], outputs: Any = None) -> "Program":
        """With its `last` arguments fixed. Padded results are cut to the types of `outputs`."""
        inputs = self.code.inputs[: len(self.code.inputs) - len(last)]
        code = _BoundCode(self.code, inputs, self.code.outputs if outputs is None else outputs)
        return Program((self.constants, last), code)  # type: ignore[arg-type]

    def call_compiled(self, *args: Any) -> Any:
        """The same result, from one cached program instead of one operation at a time."""
        with on_host_if(self.is_small and not inside_transformation(self, args)):
            return precise(jitted(Program.__call__, self, *args))(self, *args)

    def map(self, *rows: Any) -> Any:
        """The results for arguments on a leading axis, in JAX or NumPy as they are."""
        with on_host_if(self.is_small):
            width = min(ROWS_AT_ONCE, self.width)
        return on_rows(_map, self, rows, width, self.is_small)

    @property
    def cost(self) -> int:
        """Roughly the work of one evaluation, in numbers computed."""
        return self.code.size + (_COST_OF_CALLING_OUT if self.code.calls_out else 0)

    @property
    def may_stall(self) -> bool:
        """Whether the work of an evaluation may have no bound."""
        return self.code.calls_out or LOOP in self.code.primitives

    @property
    def is_cheap(self) -> bool:
        """Whether an evaluation takes microseconds, about as long as it takes to call one."""
        return self.cost < _CHEAP_SIZE

    @property
    def is_small(self) -> bool:
        """Whether one point at a time gains nothing from an accelerator."""
        return self.code.size < LEAST_FOR_A_DEVICE or self.code.calls_out

    @property
    def width(self) -> int:
        """At how many points it may be evaluated at once."""
        budget = widths_for(jnp).entries
        width = 2 ** int(math.log2(max(1, budget // max(1, self.code.size))))
        # Too few points to fill a vector register are slower together than one by one.
        return 1 if on_cpu() and width < 8 else width


def _map(program: Program, rows: Any) -> Any:
    outputs = program.code.run_rows(program.constants, jax.tree.leaves(rows))
    return program.code.output_structure.unflatten(outputs)


def types_of(tree: Any) -> Any:
    """The shape and dtype of each leaf."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def trace(function: Callable[..., Any], *examples: Any) -> Program:
    """Run `function` now, on traced arguments with the shapes and types of `examples`."""
    return freeze(*jaxpr_of(function, *types_of(examples)))


@precise
def jaxpr_of(function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
    """Give JAX's own trace of a function at arguments like `examples`, and its result's types."""
    # A new lambda, since JAX would reuse its last trace of a function that it knows.
    return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)


@precise
def freeze(closed: Any, output: Any) -> Program:
    """Turn a result of `jaxpr_of` into a program."""
    reader = Reader()
    block = reader.read(closed)
    constants = reader.constants
    return Program(constants, _TracedCode(closed, block, constants, output))


def _size(jaxpr: Any) -> int:
    """How many numbers one evaluation produces: a bound on what its gradient keeps."""
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_size, inner_jaxprs(equation)))
        own = sum(getattr(output.aval, "size", 0) for output in equation.outvars)
        repeats = _WHILE_STEPS if equation.primitive.name == LOOP else 1
        total += max(own, inner * equation.params.get("length", repeats))
    return total
