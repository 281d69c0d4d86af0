"""PyTensor's JAX backend and its rewrites, and the parts of PyMC that it does not document."""

import contextlib
import importlib
import math
import sys
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax

_BACKEND = "pytensor.link.jax.dispatch"
_OWN_MODULES: dict[str, ModuleType] = {}
# PyTensor's flags, and the modules below, are shared by all threads.
_LOCK = threading.RLock()

# Operations by the names of their classes. Not every release has every one.
INDEXING = (
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"),
)
ASSERTIONS = ("Assert", "CheckAndRaise")
CONJUNCTIONS = ("All", "AND", "MakeVector", "ScalarFromTensor")
WITH_POINT_MASSES = ("CensoredRV", "DiracDeltaRV", "_HurdleRV")
# PyMC leaves the constants out of a CAR density.
NOT_NORMALISED = ("FlatRV", "HalfFlatRV", "ICARRV", "CARRV")


def name_of(operation: Any) -> str:
    """That of its class, or if it works elementwise, of its scalar form's."""
    return type(getattr(operation, "scalar_op", operation)).__name__


def name_of_transform(transform: Any) -> str:
    """That of its class, which `pymc.dims` has again. Empty for a user's, which may do anything."""
    kind = type(transform)
    return kind.__name__ if kind.__module__.startswith(("pymc.", "builtins")) else ""


def is_by_dims(transform: Any) -> bool:
    """Whether it is one of `pymc.dims`, whose core dimension need not be the last."""
    return type(transform).__module__.startswith("pymc.dims")


@contextlib.contextmanager
def jax_backend() -> Iterator[None]:
    """PyTensor's JAX backend, for the duration.

    Its first import sets x64 for the whole process. We undo that, but PyMC's own JAX samplers rely
    on it. So unless the user has imported the backend, we keep our copy out of `sys.modules`, and
    their import will still be the first. `pymc.sampling.jax` would also rewrite `XLA_FLAGS`.
    """
    with _LOCK:
        if _BACKEND in sys.modules:
            yield
            return
        sys.modules.update(_OWN_MODULES)
        try:
            if _BACKEND not in sys.modules:
                _import_backend()
            yield
        finally:
            names = [name for name in list(sys.modules) if name.startswith(_BACKEND)]
            _OWN_MODULES.update({name: sys.modules.pop(name) for name in names})
            if parent := sys.modules.get("pytensor.link.jax"):
                vars(parent).pop("dispatch", None)


def _import_backend() -> None:
    # A new thread sees the global setting, whatever context this one is in.
    settings: list[bool] = []
    reader = threading.Thread(target=lambda: settings.append(jax.config.jax_enable_x64))
    reader.start()
    reader.join()
    try:
        importlib.import_module(_BACKEND)
    finally:
        jax.config.update("jax_enable_x64", *settings)


@contextlib.contextmanager
def without_compilers() -> Iterator[None]:
    """PyTensor's take seconds, and here would save microseconds."""
    import pytensor

    with _LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def simplify(graph: Any, checks_bounds: bool) -> None:
    """Rewrite a `FunctionGraph` for JAX, as PyMC's default samplers would for their backends."""
    from pytensor.compile.mode import JAX, Mode

    check = (
        "local_check_parameter_to_ninf_switch" if checks_bounds else "local_remove_check_parameter"
    )
    # Fused operations would pass our own forms by, and XLA fuses them anyway.
    rewrites = JAX.provided_optimizer.including(check).excluding("fusion")
    with jax_backend(), without_compilers():
        Mode(JAX.linker, rewrites).optimizer.rewrite(graph)


def in_python(inputs: list[Any], outputs: list[Any], is_stabilised: bool) -> Callable[..., Any]:
    """Give a function that runs PyTensor's own operations. It needs `without_compilers`.

    A parameter outside its range gives a log density of -inf, as in PyMC's samplers.
    """
    import pytensor
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch as rule_out
    from pytensor.compile.mode import Mode
    from pytensor.graph.rewriting.basic import in2out

    mode = Mode("py", in2out(rule_out))
    if is_stabilised:
        mode = Mode("py", "fast_run").including(rule_out.__name__).excluding("cxx_only", "fusion")
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def to_python(
    graph: Any, form_of: Callable[..., Any], keeps_numpy: bool = False
) -> Callable[..., Any]:
    """A function that calls `form_of(operation, node)` for each node. It needs `jax_backend`."""
    from pytensor.link.jax.dispatch import jax_typify
    from pytensor.link.utils import fgraph_to_python

    convert = (lambda value, **_: value) if keeps_numpy else jax_typify
    return fgraph_to_python(graph, form_of, type_conversion_fn=convert)


def default_transform(variable: Any) -> Any:
    """That which PyMC gives a random variable unless it is told otherwise, or None."""
    from pymc.distributions.transforms import _default_transform

    return _default_transform(variable.owner.op, variable)


def has_custom_density(variable: Any) -> bool:
    """Whether the user has written its `logp`."""
    from pymc.distributions.custom import CustomDistRV

    return isinstance(variable.owner.op, CustomDistRV)


def is_plain(variable: Any) -> bool:
    """Whether it has one of PyMC's own distributions, and is built on no other."""
    from pytensor.tensor.random.op import RandomVariable

    return isinstance(variable.owner.op, RandomVariable) and not has_custom_density(variable)


def is_standard_normal(variable: Any) -> bool:
    """Whether its prior is written as such."""
    from pytensor.tensor.basic import get_underlying_scalar_constant_value as number

    if not is_plain(variable) or variable.owner.op.name != "normal":
        return False
    parameters = variable.owner.op.dist_params(variable.owner)
    found = [number(x, raise_not_constant=False) for x in parameters]
    return not any(hasattr(x, "owner") for x in found) and found == [0, 1]


def range_of(variable: Any) -> tuple[Any, Any, list[Any], bool]:
    """A discrete variable's own limits, those that it is made of, and whether it cuts them."""
    operation, inputs, name = variable.owner.op, variable.owner.inputs, name_of(variable.owner.op)
    if name == "TruncatedRV":
        return (
            inputs[-2],
            inputs[-1],
            [operation.base_rv_op.make_node(*inputs[:-2]).outputs[-1]],
            True,
        )
    if name == "CensoredRV":
        return inputs[1], inputs[2], inputs[:1], True
    if name in ("MixtureRV", "MarginalMixtureRV", "_HurdleRV", "PartialObservedRV"):
        return None, None, inputs[:1] if name == "PartialObservedRV" else inputs[2:], False
    if name == "DiracDeltaRV":
        return inputs[-1], inputs[-1], [], False
    given = operation.dist_params(variable.owner) if is_plain(variable) else []
    limits = {
        "bernoulli": lambda: (0, 1),
        "beta_binomial": lambda: (0, given[0]),
        "binomial": lambda: (0, given[0]),
        "categorical": lambda: (0, given[0].shape[-1] - 1),
        "discrete_uniform": lambda: given,
        "hypergeometric": lambda: (0, given[2]),
        **dict.fromkeys(("geometric", "negative_binomial", "poisson"), lambda: (0, math.inf)),
    }
    low, high = limits.get(operation.name if given else "", lambda: (-math.inf, math.inf))()
    return low, high, [], False
