"""All that one fit depends on, as a pytree."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from iterlap_jax._checks import check_integer
from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.modes.finite_start import with_finite_start
from iterlap_jax._fitting.nested.plan import Plan
from iterlap_jax._fitting.nested.split import Split
from iterlap_jax._model.program import Program
from iterlap_jax._model.region import Region
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad
from iterlap_jax._results.mixture import GaussianMixture


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nesting:
    """What is integrated out, and how."""

    split: Split
    plan: Plan = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """The density and the settings of one fit."""

    density: Program
    space: Space
    region: Region
    starts: Array  # Unconstrained points.
    key_data: Array
    options: dict[str, Any]
    method: Method = dataclasses.field(metadata={"static": True})  # Without its `options`.
    # Whether a point of the region may stand in for starts that are all ruled out.
    seeks_start: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether discrete values may have modes that the starts do not lead to.
    lacks_starts: bool = dataclasses.field(default=False, metadata={"static": True})
    earlier: GaussianMixture | None = None  # Over the parameters that are not integrated out.
    nesting: Nesting | None = None
    max_evaluations: Any = None
    # For a fit that is compiled whole. In a plain call the driver decides.
    ends_with_chains: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def cuts_search_short(self) -> bool:
        """Whether the search for other modes is turned off, or lacks some of its starts."""
        return self.lacks_starts or not self.method.num_scouts


def finite_starts(inputs: Inputs, values_and_grads: ValueAndGrad) -> Array:
    """The starts, with a point of the prior's region if a model's data rule all of them out."""
    if not inputs.seeks_start:
        return inputs.starts
    seed = sobol.derive(sobol.seed_from(inputs.key_data), -1)
    sizes = list(inputs.space.layout.sizes.values())
    return with_finite_start(values_and_grads, inputs.starts, inputs.region, sizes, seed)


class Options(NamedTuple):
    """How the user wants a call run."""

    jit: bool | None
    progress: bool | None
    chains: bool | None
    max_evaluations: int | None
    has_proper_priors: bool = False  # Only a model shows it.


def read_options(jit: Any, progress: Any, chains: Any, max_evaluations: Any) -> Options:
    """Check them, before any work is done."""
    for name, value in (("progress", progress), ("jit", jit), ("chains", chains)):
        if value is not None and not isinstance(value, bool):
            raise TypeError(f"{name} must be True, False or None, got {value!r}")
    if max_evaluations is not None:
        max_evaluations = check_integer("max_evaluations", max_evaluations, 1)
    return Options(jit, progress, chains, max_evaluations)
