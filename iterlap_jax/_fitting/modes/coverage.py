"""Compare the modes that were found with a mixture that may not cover them."""

import numpy as np
from jax import Array

from iterlap_jax._fitting.modes.records import log_heights
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._model.target import Target
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.components import (
    Components,
    Gaussians,
    heaviest,
    join,
    log_density,
    log_normalise,
    log_sum,
    with_capacity,
)

# A mixture misses a place where its log density is this far under the target's.
LOG_SHORTFALL = 3.0


def _is_missed(modes: Modes, components: Components, log_evidence: Array) -> Array:
    fitted = log_density(components, modes.rows.mean) + log_evidence
    return fitted < log_heights(modes.rows) - LOG_SHORTFALL


def missed_mass(modes: Modes, components: Components, log_evidence: Array) -> Array:
    """The share of mass in modes that a normalised mixture misses, by Laplace's estimate."""
    xp = namespace(log_evidence)
    missed = xp.where(_is_missed(modes, components, log_evidence), modes.rows.log_weight, -np.inf)
    log_missed = log_sum(xp.append(missed, modes.log_unheld_mass))
    return 1 / (1 + xp.exp(log_evidence - log_missed))


def carry_over(target: Target, earlier: Gaussians, modes: Modes) -> Gaussians:
    """The rows of an earlier mixture that still suit the target, and the modes that they miss."""
    xp = namespace(earlier)
    log_evidence = log_sum(modes.rows.log_weight)
    whole = Components(with_capacity(earlier, 0), xp.int32(len(earlier.mean)))
    log_ratios = target.values(earlier.mean) - modes.peak - log_density(whole, earlier.mean)
    # Laplace's evidence is rough, the more so in many dimensions.
    suits = log_ratios > log_evidence - LOG_SHORTFALL - 0.5 * earlier.mean.shape[1]
    kept = earlier._replace(log_weight=xp.where(suits, earlier.log_weight, -np.inf))
    missed = _is_missed(modes, heaviest(kept, len(kept.mean)), log_evidence)
    log_shares = xp.where(missed, log_normalise(modes.rows.log_weight), -np.inf)
    return join(kept, modes.rows._replace(log_weight=log_shares))
