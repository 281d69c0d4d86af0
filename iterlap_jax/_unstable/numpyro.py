"""NumPyro's masks, its `scan`, the marks on its sites, and its one stack of handlers."""

import threading
from collections.abc import Callable
from typing import Any

import jax

Site = dict[str, Any]

# All threads share the stack, so only one may run a model at a time.
RUNNING_A_MODEL = threading.RLock()
_REVERSED = "iterlap_jax_reversed"


def mask_of(masked: Any) -> Any:
    """That of a `MaskedDistribution`."""
    return masked._mask


def is_factor(site: Site) -> bool:
    """Whether `numpyro.factor` made an observed site."""
    return "is_auxiliary" in site["infer"]


def is_centring(site: Site) -> bool:
    """Whether a `param` site is the degree of centring of `LocScaleReparam`."""
    return site["name"].endswith("_centered")


def is_imputed(name: str, trace: dict[str, Site]) -> bool:
    """Whether `obs_mask` made a latent site."""
    return name.endswith("_unobserved") and name.removesuffix("unobserved") + "observed" in trace


def is_reparametrised(name: str, trace: dict[str, Site]) -> bool:
    """Whether `handlers.reparam` made a latent site, to stand in for one of the user's."""
    own, _, suffix = name.rpartition("_")
    return suffix in ("decentered", "base") and own in trace


def is_stacked(site: Site) -> bool:
    """Whether a site of a finished trace lay in a `scan`, whose steps are now its first axis."""
    return "_control_flow_done" in site


def step_of(site: Site) -> Any:
    """Within a `scan`, how many steps have been taken; else None."""
    return site["infer"].get("_scan_current_index")


def is_reversed(site: Site) -> bool:
    """Whether a site lies in a reverse `scan` of a model that is `marking_reversals`.

    Its values are then stacked in the order of the data, but substituted in that of the steps.
    """
    return _REVERSED in site["infer"]


def marking_reversals(model: Callable[[], Any]) -> Callable[[], Any]:
    """The model, for `is_reversed`."""
    import numpyro

    class Marker(numpyro.primitives.Messenger):
        def process_message(self, message: Site) -> None:
            is_scan = message["type"] == "control_flow" and message["fn"].__name__ == "scan_wrapper"
            if is_scan and message["args"][4]:
                step, *rest = message["args"]
                marked = numpyro.handlers.infer_config(step, lambda _: {_REVERSED: True})
                message["args"] = marked, *rest

    return Marker(model)


def is_numpyros_own(distribution: Any) -> bool:
    """Whether it holds only arrays and NumPyro's distributions, and so is whole as a pytree."""
    held = vars(distribution).items()
    parts = [x for name, x in held if not name.startswith("_") and name != "reparametrized_params"]
    return type(distribution).__module__.startswith("numpyro.distributions.") and all(
        isinstance(part, jax.Array | int | float)
        or (hasattr(part, "log_prob") and is_numpyros_own(part))
        for part in parts
    )
