"""Draws as ArviZ data."""

from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._checks import check_integer, require
from iterlap_jax._model.layout import named_leaves
from iterlap_jax._results.result import Fit, check_single


def to_arviz(
    key: Array,
    fit: Fit,
    num_draws: int = 1000,
    *,
    num_chains: int = 1,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
) -> Any:
    """Independent draws as an `InferenceData` (ArviZ 0.23) or a `DataTree` (ArviZ 1).

    The posterior group keeps names and shapes, and has the evidence and the verdict as
    attributes. R-hat and ESS say nothing about these draws, which are independent however
    good the fit is: read `fit.reliable` instead.

    Args:
        key: A JAX key.
        fit: One fit.
        num_draws: Draws per chain.
        num_chains: The length of the chain axis.
        coords: Passed to ArviZ.
        dims: Passed to ArviZ.
    """
    arviz = require("arviz", "arviz")
    check_single(fit)
    shape = check_integer("num_chains", num_chains, 1), check_integer("num_draws", num_draws, 1)
    draws = named_leaves(jax.device_get(fit.sample(key, shape[0] * shape[1])))
    posterior = {name: np.reshape(leaf, shape + leaf.shape[1:]) for name, leaf in draws.items()}
    # Version 0.23 accepts the call of version 1, and builds a wrong object in silence.
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
    else:
        data = arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)
    data.posterior.attrs.update(
        inference_library="iterlap_jax",
        log_evidence=float(fit.log_evidence),
        log_evidence_error=float(fit.log_evidence_error),
        reliable=int(fit.reliable),
    )
    return data
