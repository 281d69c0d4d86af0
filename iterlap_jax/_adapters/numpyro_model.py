"""A NumPyro model as a log density and a space. Its supports can depend on other sites."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import is_traced, require
from iterlap_jax._model.closure import Closure
from iterlap_jax._model.constraints import Bounds, Constraint, Ordered, Simplex, Transformed
from iterlap_jax._model.space import Layout, Space, unconstrain_leaves
from iterlap_jax._results.mixture import GaussianMixture, over_batch

Site = dict[str, Any]
Values = dict[str, Any]


def _numpyro() -> Any:
    return require("numpyro", "numpyro")


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_discrete(site: Site) -> bool:
    return _is_latent(site) and site["fn"].support.is_discrete


def _constraint_of(site: Site) -> Constraint:
    """Our own constraint where there is one, since those can be saved."""
    distributions = _numpyro().distributions
    kinds, support = distributions.constraints, site["fn"].support
    while isinstance(support, kinds.independent):
        support = support.base_constraint
    named = (kinds.real, Constraint), (kinds.simplex, Simplex), (kinds.ordered_vector, Ordered)
    for known, constraint in named:
        if type(support) is type(known):
            return constraint()
    is_bounded = isinstance(support, (kinds.greater_than, kinds.less_than, kinds.interval))
    if is_bounded and type(support) is not type(kinds.softplus_positive):
        return Bounds(getattr(support, "lower_bound", None), getattr(support, "upper_bound", None))
    try:
        return Transformed(distributions.biject_to(support))
    except NotImplementedError as error:
        raise ValueError(
            f"site {site['name']!r} has the support {support}, with no map from the real numbers"
        ) from error


def _run(model: Closure, value_at: Callable[[Site], Any]) -> dict[str, Site]:
    """The model's trace, with `value_at(site)` at its continuous latent sites."""
    handlers = _numpyro().handlers

    def substitute(site: Site) -> Any:
        _check_site(site)
        if _is_discrete(site):
            # Any value will do: the density sums over them, and the draws leave them out.
            first = site["fn"].enumerate_support(expand=False)[0]
            return jnp.broadcast_to(first, site["fn"].shape(site["kwargs"]["sample_shape"]))
        return value_at(site) if _is_latent(site) and site["value"] is None else None

    function, args, kwargs = model.open()
    seeded = handlers.substitute(handlers.seed(function, 0), substitute_fn=substitute)
    return handlers.trace(seeded).get_trace(*args, **kwargs)


def _check_site(site: Site) -> None:
    name, problem = site.get("name"), None
    if site["type"] in ("param", "mutable"):
        problem = f"is a {site['type']} site: give it a prior with numpyro.sample, or a constant"
    elif site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        problem = "is a subsampled plate, which makes the density random: use all the data"
    elif _is_latent(site) and isinstance(site["fn"], _numpyro().distributions.Delta):
        problem = "is a point mass: use numpyro.deterministic"
    elif _is_discrete(site) and not site["fn"].has_enumerate_support:
        problem = "is a discrete latent variable that cannot be enumerated: sum it out by hand"
    if problem:
        raise ValueError(f"site {name!r} {problem}")


def _lookup(values: Values, site: Site) -> Any:
    """A site's entry; inside NumPyro's `scan`, that of the current step."""
    step = site["infer"].get("_scan_current_index")
    return values[site["name"]] if step is None else jnp.asarray(values[site["name"]])[step]


def log_joint(position: Values, model: Closure) -> Array:
    """The log density at constrained values, with discrete latent sites summed out."""
    numpyro = _numpyro()
    function, args, kwargs = model.open()
    function = numpyro.handlers.seed(function, 0)
    trace = _run(model, lambda site: _lookup(position, site))
    values = {name: position[name] for name in _continuous(trace)}
    discrete = [name for name, site in trace.items() if _is_discrete(site)]
    if not discrete:
        return numpyro.infer.util.log_density(function, args, kwargs, values)[0]
    try:
        from numpyro.contrib import funsor
    except ImportError as error:
        raise ImportError(
            f"site {discrete[0]!r} is discrete, and summing it out needs `pip install funsor`"
        ) from error
    frames = [frame for site in trace.values() for frame in site.get("cond_indep_stack", ())]
    first_free_axis = min((frame.dim for frame in frames if frame.dim is not None), default=0) - 1
    enumerated = funsor.enum(funsor.config_enumerate(function), first_free_axis)
    return funsor.log_density(enumerated, args, kwargs, values)[0]


def _continuous(trace: dict[str, Site]) -> list[str]:
    return sorted(
        name for name, site in trace.items() if _is_latent(site) and not _is_discrete(site)
    )


def _deterministic(trace: dict[str, Site]) -> list[str]:
    """Deterministic sites up to the first discrete one, on which later ones may depend."""
    names = []
    for name, site in trace.items():
        if _is_discrete(site):
            break
        if site["type"] == "deterministic":
            names.append(name)
    return names


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelSpace(Space):
    """A space that runs the model to find its constraints, so `constraints` is None."""

    model: Closure
    deterministic: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def is_constrained(self) -> bool:
        return True

    def _trace_at(self, point: Array) -> dict[str, Site]:
        free = self.layout.structure.unflatten(self.layout.split(point))
        return _run(self.model, lambda site: _constraint_of(site).constrain(_lookup(free, site))[0])

    def _constraints_in(self, trace: dict[str, Site]) -> tuple[Constraint, ...]:
        return tuple(_constraint_of(trace[name]) for name in self.layout.names)

    def _constraints_for(self, leaves: list[Array]) -> tuple[Constraint, ...]:
        values = self.layout.structure.unflatten(leaves)
        return self._constraints_in(_run(self.model, lambda site: _lookup(values, site)))

    def constrain(self, point: Array) -> tuple[Any, Array]:
        return Space(self._constraints_in(self._trace_at(point)), self.layout).constrain(point)

    def present(self, point: Array) -> Any:
        trace = self._trace_at(point)
        return {name: trace[name]["value"] for name in self.layout.names + self.deterministic}

    def read(self, position: Any, argument: str, num_axes: int | None = 0) -> list[Any]:
        if isinstance(position, dict):
            position = {k: value for k, value in position.items() if k not in self.deterministic}
        return super().read(position, argument, num_axes)

    @jax.jit
    def unconstrain(self, leaves: list[Array]) -> Array:
        # Under jit, NumPyro's own argument checks give NaN instead of raising.
        return unconstrain_leaves(self._constraints_for(leaves), leaves)

    @jax.jit
    def _are_inside(self, leaves: list[Array]) -> list[Array]:
        pairs = zip(self._constraints_for(leaves), leaves, strict=True)
        return [jnp.all(constraint.contains(leaf)) for constraint, leaf in pairs]

    def check_inside(self, leaves: list[Any], argument: str) -> None:
        num_axes = leaves[0].ndim - len(self.layout.shapes[0])
        flags = over_batch(self._are_inside, num_axes)(leaves)
        for name, inside, leaf in zip(self.layout.names, flags, leaves, strict=True):
            if not is_traced(inside) and not np.all(inside):
                raise ValueError(
                    f"{argument}: site {name!r} must lie strictly inside its support, got {leaf}"
                )

    def storable(self, mixture: GaussianMixture) -> Space:
        def constraints_near(space: ModelSpace, point: Array) -> list[tuple[Constraint, ...]]:
            moved = point + jnp.sqrt(jnp.arange(2, 2 + point.size, dtype=point.dtype)) % 1 + 0.1
            return [space._constraints_in(space._trace_at(where)) for where in (point, moved)]

        find = jax.jit(over_batch(constraints_near, mixture.weights.ndim - 1))
        here, there = jax.device_get(find(self, jnp.nan_to_num(mixture.mean())))
        for name, *pair in zip(self.layout.names, here, there, strict=True):
            if not all(map(np.array_equal, *map(jax.tree.leaves, pair))):
                raise ValueError(
                    f"cannot save site {name!r}: its support depends on other sites, so it needs "
                    "the model. Save draws instead"
                )
        if self.deterministic:
            warnings.warn(
                f"The deterministic sites {', '.join(self.deterministic)} need the model and are "
                "not saved. numpyro.infer.Predictive computes them from the loaded fit's draws",
                stacklevel=4,
            )
        return Space(here, self.layout)


@jax.jit
def inspect(model: Closure) -> tuple[ModelSpace, Values, Values]:
    """The model's space, without the model, and two starts: unconstrained 0 and prior means."""
    dtype = jax.dtypes.canonicalize_dtype(float)

    def at_zero(site: Site) -> Array:
        constraint, shape = _constraint_of(site), site["fn"].shape(site["kwargs"]["sample_shape"])
        return constraint.constrain(jnp.zeros(constraint.free_shape(shape), dtype))[0]

    def at_prior_mean(site: Site) -> Array:
        fallback, constraint = at_zero(site), _constraint_of(site)
        try:
            mean = jnp.broadcast_to(jnp.asarray(site["fn"].mean, dtype), fallback.shape)
        except (NotImplementedError, TypeError, ValueError):
            # Some distributions have no mean, or none that can be traced.
            return fallback
        return jnp.where(
            jnp.isfinite(mean).all() & jnp.all(constraint.contains(mean)), mean, fallback
        )

    trace, trace_of_means = _run(model, at_zero), _run(model, at_prior_mean)
    names = tuple(_continuous(trace))
    if not names:
        raise ValueError(f"the model has no continuous latent site; its sites are {list(trace)}")
    zero, means = ({name: t[name]["value"] for name in names} for t in (trace, trace_of_means))
    shapes = tuple(zero[name].shape for name in names)
    free_shapes = tuple(_constraint_of(trace[name]).free_shape(zero[name].shape) for name in names)
    layout = Layout(jax.tree.structure(zero), names, shapes, free_shapes, dtype)
    space = ModelSpace(None, layout, None, tuple(_deterministic(trace)))  # type: ignore[arg-type]
    return space, zero, jax.tree.map(lambda leaf: leaf[None], means)
