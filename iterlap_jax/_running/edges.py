"""Keep a mixture's draws within a support that no constraint declares."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from iterlap_jax._diagnosis.comparison import draw
from iterlap_jax._diagnosis.verdict import MAX_OUTSIDE_MASS, is_reliable
from iterlap_jax._model.ledger import Ledger
from iterlap_jax._model.target import Target
from iterlap_jax._numerics.components import heaviest, log_normalise
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import to_rows
from iterlap_jax._results.resampled import Resampled

_LEAST_DRAWS, _MOST_DRAWS, _MOST_ENTRIES = 2**11, 2**16, 2**22
_COST = 5e8  # In nanoseconds.


def within_edges(
    findings: Findings, target: Callable[[], Target], ledger: Ledger, seed: Any
) -> Findings:
    """On NumPy: the findings with weighted draws, if some of the mixture's are impossible."""
    if not findings.diagnostics.outside_mass >= MAX_OUTSIDE_MASS:
        return findings
    figures = findings.diagnostics._replace(outside_mass=0 * findings.diagnostics.outside_mass)
    reliable, rows = is_reliable(findings.status, figures), to_rows(findings.mixture)
    affordable = min(
        _COST / ledger.gradient_cost,
        _MOST_ENTRIES / rows.mean.shape[1],
        ledger.evaluations_left / 4,
    )
    # The draws of a mixture that fails its checks will seldom be used.
    size = 2 ** int(np.log2(np.clip(affordable * reliable, _LEAST_DRAWS, _MOST_DRAWS)))
    draws = draw(target(), heaviest(rows, len(rows.mean)), findings.log_evidence, seed, size)
    ledger.charge(size)
    # Uneven weights would leave only a few draws, so those of a poor mixture are only sifted.
    sifted: Any = np.where(draws.log_p_over_g > -np.inf, draws.log_q_over_g, -np.inf)
    weights: Any = np.exp(log_normalise(draws.log_p_over_g if reliable else sifted))
    source = Resampled(draws.points, weights)
    return dataclasses.replace(findings, reliable=reliable, diagnostics=figures, _source=source)
