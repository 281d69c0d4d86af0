"""PyTensor's graphs as JAX functions, with no trace left in JAX's settings."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from iterlap_jax._adapters.pymc_operations import (
    jax_form,
    numpy_or_jax_form,
    shield_branches,
)
from iterlap_jax._unstable.pytensor import jax_backend, simplify, to_python, without_compilers

Variable = Any  # Of a PyTensor graph.


def unmasked(value: Any) -> Any:
    """`pm.set_data` masks NaN, and a sum of masked constants would leave those rows out."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    return value.filled(np.nan) if value.dtype.kind == "f" else value.data


def frozen_graphs(outputs: list[Variable], inputs: dict[Variable, Variable]) -> list[Variable]:
    """Copies in which `inputs` are replaced, and data and dimensions have their present values."""
    from pytensor.compile import SharedVariable
    from pytensor.graph import clone_replace, graph_inputs
    from pytensor.tensor.random.type import RandomType

    constants = {
        shared: shared.type.constant_type(shared.type, unmasked(shared.get_value()), shared.name)
        for shared in graph_inputs(outputs)
        if isinstance(shared, SharedVariable) and not isinstance(shared.type, RandomType)
    }
    return clone_replace(outputs, constants | inputs)


def evaluate(outputs: list[Variable]) -> list[np.ndarray]:
    """The values of graphs without inputs, by Python alone and from a fixed seed."""
    from pymc.pytensorf import compile, replace_rng_nodes

    with without_compilers():
        function = compile([], replace_rng_nodes(outputs), random_seed=0, mode="FAST_COMPILE")
        return [np.asarray(value) for value in function()]


def name_impossible(model: Any) -> str:
    """A sentence on the variables that rule out the initial point, if any do."""
    names = []
    # The fit's own error quotes an assertion that fails.
    with without_compilers(), np.errstate(all="ignore"), contextlib.suppress(AssertionError):
        names = [repr(name) for name, term in model.point_logps().items() if not np.isfinite(term)]
    if not names:
        return ""
    return (
        f" At the model's initial point the log density of {', '.join(names)} is not finite: "
        "check the observed values and the parameters there."
    )


class Graphs:
    """Expressions of named inputs. They are simplified together, since most parts are shared.

    A key is a tuple whose first item is the name of the variable that its expression belongs to.
    `data` are the values of those inputs that no caller passes.
    """

    def __init__(
        self,
        outputs: dict[Any, Variable],
        inputs: dict[Variable, Variable],
        checks_bounds: bool,
        data: dict[str, Any],
    ) -> None:
        from pytensor.graph import FunctionGraph

        graph = FunctionGraph(outputs=frozen_graphs(list(outputs.values()), inputs), clone=True)
        simplify(graph, checks_bounds)
        self._outputs = dict(zip(outputs, graph.outputs, strict=True))
        self.data = data
        self._functions: dict[Hashable, tuple[Callable[..., Any], list[str]]] = {}

    def with_data(self, data: dict[str, Any]) -> "Graphs":
        """The same graphs, for other data."""
        other = copy.copy(self)
        other.data = data
        return other

    def __contains__(self, key: Any) -> bool:
        return key in self._outputs

    def constant(self, key: Any) -> np.ndarray | None:
        """The value of an expression that has no inputs; else None."""
        from pytensor.graph import Constant

        output = self._outputs[key]
        return np.array(output.data) if isinstance(output, Constant) else None

    def inputs_of(self, *keys: Any) -> list[str]:
        """The names of the inputs that expressions read, apart from the data."""
        return [name for name in self._function(keys)[1] if name not in self.data]

    def __call__(self, keys: list[Any], inputs: dict[str, Any]) -> list[Any]:
        """The expressions' values, in JAX."""
        if not keys:
            return []
        function, names = self._function(tuple(keys))
        # PyTensor's code broadcasts freely.
        with (
            _naming_the_variable(keys, lambda key: self([key], inputs)),
            jax_backend(),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return list(function(*map((self.data | inputs).__getitem__, names)))

    def _function(self, keys: tuple[Any, ...]) -> tuple[Callable[..., Any], list[str]]:
        outputs, kind = [self._outputs[key] for key in keys], (keys, bool(self.data))
        if kind not in self._functions:
            with _naming_the_variable(keys, lambda key: self._function((key,))), jax_backend():
                self._functions[kind] = _to_jax(outputs, bool(self.data))
        return self._functions[kind]


@contextlib.contextmanager
def _naming_the_variable(keys: Sequence[Any], try_alone: Callable[[Any], Any]) -> Iterator[None]:
    """If work on several expressions fails, find the first that fails alone."""
    try:
        yield
    except (IndexError, NotImplementedError) as error:
        if len(keys) == 1:
            raise ValueError(f"{keys[0][0]!r} cannot be computed: {error}") from error
        for key in keys:
            try_alone(key)
        raise


def _to_jax(outputs: list[Variable], has_data: bool) -> tuple[Callable[..., Any], list[str]]:
    from pytensor.graph import FunctionGraph
    from pytensor.tensor.random.type import RandomType

    graph = FunctionGraph(outputs=outputs, clone=True)
    if any(isinstance(variable.type, RandomType) for variable in graph.inputs):
        raise NotImplementedError(
            "it is random, as with pm.Minibatch or an unnamed distribution. Use all the data, and "
            "name every random variable"
        )
    shield_branches(graph)
    with warnings.catch_warnings():
        # Within a `scan`, PyTensor converts the operations itself, and drops its checks of shapes.
        warnings.filterwarnings("ignore", "Skipping .* Op")
        try:
            # The graph's constants must be known arrays even while a caller is being traced.
            with jax.ensure_compile_time_eval():
                function = to_python(graph, numpy_or_jax_form if has_data else jax_form, has_data)
        except NotImplementedError as error:
            raise NotImplementedError(f"one of its operations has no JAX form. {error}") from error
    return function, [str(variable.name) for variable in graph.inputs]
