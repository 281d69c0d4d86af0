"""The numbers that a fit produces."""

import dataclasses

import jax
from jax import Array

from iterlap_jax._diagnosis.clues import Clues
from iterlap_jax._diagnosis.verdict import Diagnostics
from iterlap_jax._fitting.outcome import History
from iterlap_jax._results.chains import Chains
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._results.source import Source


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The public attributes of a `Fit`, which describes them."""

    mixture: GaussianMixture
    log_evidence: Array
    log_evidence_error: Array
    reliable: Array
    status: Array
    diagnostics: Diagnostics
    history: History
    batch_index: Array
    _source: Source
    _clues: Clues | None  # None if loaded from a file of an earlier release.

    @property
    def _by_chains(self) -> bool:
        return isinstance(self._source, Chains)
