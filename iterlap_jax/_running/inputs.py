"""All that one fit depends on, as a pytree."""

import dataclasses
from typing import Any

import jax
from jax import Array

from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.nested.plan import Plan
from iterlap_jax._fitting.nested.split import Split
from iterlap_jax._model.program import Program
from iterlap_jax._model.region import Region
from iterlap_jax._model.space import Space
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
    earlier: GaussianMixture | None = None  # Over the parameters that are not integrated out.
    nesting: Nesting | None = None
