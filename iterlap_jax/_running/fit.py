"""The front door: check the arguments, trace the density, and speak up about failure."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import (
    check_args,
    check_callable,
    is_traced,
    key_data,
)
from iterlap_jax._diagnosis.status import CANNOT_START, Status
from iterlap_jax._fitting.method import Method, split_options
from iterlap_jax._fitting.refined.method import RefinedIterLap
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.density import trace_density
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.program import Program
from iterlap_jax._model.region import Region, region_of_bounds
from iterlap_jax._model.space import Space, describe
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._results import summary
from iterlap_jax._results.advice import Circumstances
from iterlap_jax._results.record import Record
from iterlap_jax._results.result import Account, Fit, UnreliableFitWarning, check_single, whole_fit
from iterlap_jax._running.choice import Guess, Names, read_latent
from iterlap_jax._running.driver import drive
from iterlap_jax._running.inputs import Inputs, Options, read_options
from iterlap_jax._running.meshes import gathered, on_one_device, outside_meshes

DEFAULT_METHOD = RefinedIterLap()


class Origin(NamedTuple):
    """What is known of where a density came from. Few calls need the functions' work."""

    data: Callable[[], dict[str, Any]]  # Searched for NaN, if the fit cannot start.
    oracle: Callable[[], Oracle]
    explain: Callable[[], str] = str  # Asked if the fit cannot start.
    improper: Names = ()
    record: Callable[[], Record] | None = None


def fit(
    logdensity_fn: Callable[..., Any],
    position: Any,
    *,
    args: tuple[Any, ...] = (),
    key: Array | None = None,
    method: Method = DEFAULT_METHOD,
    starts: Any = None,
    constraints: Any = None,
    progress: bool | None = None,
    warm_start: Fit | None = None,
    jit: bool | None = None,
    latent: Iterable[str] | None = None,
    chains: bool | None = None,
    max_evaluations: int | None = None,
) -> Fit:
    """Draw from an unnormalised density and estimate its integral, by way of a Gaussian mixture.

    The density is what `logdensity_fn` computes at the time of this call: the function is traced
    anew, and the fit never runs it again. The whole call works under `jit`, `vmap`, `scan` and
    `shard_map`. There, numerical trouble only sets `status` and `reliable`.

    Args:
        logdensity_fn: `logdensity_fn(position, *args)`, a differentiable JAX function
            that returns a scalar.
        position: One start: a float, an array or a pytree of them. Integers and lists of
            numbers are taken as floats. Its float type is the fit's.
        args: Data, passed on as it is. New values of the same shapes compile nothing.
        key: A typed or legacy JAX key. None means `jax.random.key(0)`.
        method: `RefinedIterLap()`, `ModIterLap()`, `IterLap()` or `Laplace()`.
        starts: More starts: the structure of `position`, with a leading axis.
        constraints: A prefix of the structure of `position` that holds constraints or None.
            A dict may leave out free parameters. The density, the starts and the draws all
            stay in the constrained space.
        progress: A bar with the number of components and the error, and then the chains' ESS. None
            shows it after 2 s, in a terminal or a notebook, outside any transformation.
        warm_start: An earlier fit for `RefinedIterLap` to continue from, with more components
            or new data. Its constraints apply if `constraints` is None.
        jit: True compiles the whole fit, which takes seconds and makes later calls faster.
            Otherwise the fit starts at once, compiling only the density. It is always compiled
            under a transformation, for the paper's two methods, and with optax's or jaxopt's
            solvers.
        latent: Keys of `position` to integrate out by nested Laplace approximation, such as group
            effects or states. `method` then fits only the other parameters. None means those of
            `warm_start`, or else none.
        chains: Whether Hamiltonian chains make the draws and the evidence. None runs them if the
            approximation fails its checks or would cost more, in a plain call with
            `RefinedIterLap`. False never does. True always does, after any method and also under
            a transformation, unless the approximation has shown the density to be at fault.
        max_evaluations: The work allowed for the whole call, in gradients of the density or their
            equivalent. A step that has begun is finished. None chooses.

    Returns:
        The `Fit`. Outside a transformation, an unreliable one also gives a warning.

    Raises:
        TypeError, ValueError: If an argument has the wrong type, shape or value, or, outside a
            transformation, if no start has a finite density.

    Example:
        >>> import iterlap_jax as il
        >>> fit = il.fit(lambda x: 7 - x**2 / 2, 1.0)
        >>> print(f"{fit.log_evidence:.4f}", fit.reliable)
        7.9189 True
    """
    check_callable("logdensity_fn", logdensity_fn)
    options = read_options(jit, progress, chains, max_evaluations)
    with outside_meshes():
        call = gathered(Call(logdensity_fn, check_args(args)))
        space = space_for(position, constraints, warm_start)
        points = read_starts(space, position, starts, method, warm_start)
        if latent is None:
            latent = () if warm_start is None else warm_start.latent
        names = read_latent(latent, space.layout)
        density, as_written = trace_density(call, space, points[0])
        inputs = gather(density, space, points, key, method)
        origin = Origin(call.data, lambda: Oracle(as_written))
        return execute(inputs, options, names, warm_start, origin)


def space_for(position: Any, constraints: Any, warm_start: Fit | None) -> Space:
    """The space of a new fit, or that of the fit which it continues."""
    if constraints is None and isinstance(warm_start, Fit) and not warm_start.status.ndim:
        return warm_start._space
    return describe(position, constraints)


def read_starts(
    space: Space, position: Any, starts: Any, method: Method, warm_start: Fit | None = None
) -> Array:
    """The unconstrained starts, once it is known that `method` can fit in `space` from them."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance: il.RefinedIterLap(), il.ModIterLap(), il.IterLap() or "
            f"il.Laplace(); got {method!r}"
        )
    given = {"position": [leaf[None] for leaf in space.read(position, "position")]}
    if starts is not None:
        given["starts"] = space.read(starts, "starts", 1)
    points = [space.unconstrain_starts(leaves, argument) for argument, leaves in given.items()]
    if warm_start is not None:
        _check_warm_start(warm_start, space, method)
    return namespace(points).concatenate(points)


def gather(
    density: Program,
    space: Space,
    starts: Array,
    key: Array | None,
    method: Method,
    prior: Region | None = None,
) -> Inputs:
    """The inputs of a fit. A model has the region of its `prior`."""
    static_method, options = split_options(method)
    words: Any = np.zeros(2, np.uint32) if key is None else key_data(on_one_device(key))
    region = region_of_bounds(space) if prior is None else prior
    return Inputs(density, space, region, starts, words, options, static_method, prior is not None)


def _check_warm_start(warm_start: Fit, space: Space, method: Method) -> None:
    check_single(warm_start, "warm_start")
    if not method._takes_warm_start:
        raise ValueError(
            f"warm_start needs method=il.RefinedIterLap(), got {type(method).__name__}"
        )
    before, now = (
        dict(zip(layout.names, layout.free_shapes, strict=True))
        for layout in (warm_start._space.layout, space.layout)
    )
    if before != now:
        raise ValueError(f"warm_start has the unconstrained shapes {before}, expected {now}")


def execute(
    inputs: Inputs,
    options: Options,
    latent: Names | Guess,
    warm_start: Fit | None,
    origin: Origin,
    stacklevel: int = 3,
) -> Fit:
    """Run a prepared fit, and raise or warn if it has failed."""
    options = options._replace(has_proper_priors=bool(origin.record) and not origin.improper)
    findings, tried = drive(inputs, options, latent, warm_start, origin.oracle)
    if is_traced(findings):
        return whole_fit(findings, inputs.space, Account(inputs.method, tried, origin.improper))
    status = Status(int(findings.status))
    if status in CANNOT_START:
        message = f"Cannot fit: {status.message}.{_name_bad_data(origin.data())}{origin.explain()}"
        raise ValueError(message + _name_raised(inputs))
    call = circumstances_of(latent, options)
    if not findings.reliable:
        text = summary.verdict(findings, inputs.space.layout, call)
        warnings.warn(text, UnreliableFitWarning, stacklevel=stacklevel)
    record = None if origin.record is None else origin.record()
    return whole_fit(
        findings, inputs.space, Account(inputs.method, tried, origin.improper, record, call)
    )


def circumstances_of(latent: Names | Guess, options: Options) -> Circumstances:
    """What advice must know of a plain call."""
    return Circumstances(
        names_latent=not isinstance(latent, Guess) and bool(latent),
        limits_work=options.max_evaluations is not None,
        has_tried_nesting=bool(latent.choices if isinstance(latent, Guess) else latent),
        is_centred=isinstance(latent, Guess) and latent.is_centred,
        has_proper_priors=options.has_proper_priors,
    )


def _name_bad_data(data: dict[str, Any]) -> str:
    names = [name for name, values in data.items() if _has_nan(values)]
    return f" There is NaN in {', '.join(names)}." if names else ""


def _name_raised(inputs: Inputs) -> str:
    """What a solver says at the first start. During the fit its errors count as NaN."""
    if not inputs.density.code.calls_out:
        return ""
    try:
        inputs.density.call_compiled(inputs.starts[0]).block_until_ready()
    except Exception as error:
        return f" At the start, the density raises:\n{error}"
    return ""


def _has_nan(values: Any) -> bool:
    is_float = jnp.issubdtype(jnp.result_type(values), np.floating)
    return is_float and not is_traced(values) and bool(np.isnan(values).any())
