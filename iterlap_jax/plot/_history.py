"""The course of a fit."""

from typing import Any

import numpy as np

from iterlap_jax._results.precision import in_own_precision
from iterlap_jax._results.result import Fit
from iterlap_jax.plot._common import check_fit, own_axes


@in_own_precision
def history(fit: Fit, *, ax: Any = None) -> Any:
    """The L1 estimate after each round, against the number of components."""
    check_fit(fit)
    rounds, ax = int(fit.history.num_rounds), own_axes(ax)
    counts = np.asarray(fit.history.num_components)[:rounds]
    ax.plot(counts, fit.history.l1_error[:rounds], "o-", markersize=4, label=fit._method_name)
    ax.set(xlabel="components", ylabel="estimated L1 error", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax
