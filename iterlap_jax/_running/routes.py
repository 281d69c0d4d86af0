"""What a plain call tries next, as a pure function of the model and of what it has tried."""

import enum
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from iterlap_jax._model.ledger import MOST_PATIENCE, cost_of_algebra
from iterlap_jax._running.choice import Names

# Up to this size a mixture over all parameters is quick, and keeps all its uses.
_SMALL_DIM = 16
# Beyond this size it is no use once a nested fit has failed; where chains follow, beyond the next.
_MAX_FALLBACK_DIM, _MAX_DIM_BEFORE_CHAINS = 200, 32
# In nanoseconds, like all costs: compiling the chains' kernel. They then take about so many
# gradients in 100 dimensions, and more as the fourth root of that.
_COMPILING_COST, _CHAIN_GRADIENTS = 3e9, 60_000
_FUNNEL = 2  # A factor on those, where a scale governs the priors of other parameters.
_DEEP_FUNNEL = 4
_LAST_RESORT = 4  # A further factor, once chains have failed there.


class Way(enum.Enum):
    """What can be done."""

    PROBE = enum.auto()
    MIXTURE = enum.auto()
    NESTED = enum.auto()
    CHAINS = enum.auto()


class Step(NamedTuple):
    """One thing to do, perhaps with some parameters integrated out."""

    way: Way
    names: Names = ()


class Verdict(enum.Enum):
    """How an attempt ended."""

    RELIABLE = enum.auto()
    POOR = enum.auto()
    SYMMETRIC = enum.auto()  # It has more modes than it holds. Any other could only hide them.
    SUSPECT = enum.auto()  # It blames the density. Another may clear that, and chains cannot.
    FAULTY = enum.auto()  # The density is at fault for certain.


class Attempt(NamedTuple):
    """An approximation, or chains, that were tried."""

    step: Step
    verdict: Verdict
    cost: float


class Prospect(NamedTuple):
    """What the structure of one choice of latent parameters promises."""

    cost: float
    is_dense: bool = False
    is_quick: bool = False  # Exact, with few outer parameters.
    is_series: bool = False
    is_concave: bool = False


class Situation(NamedTuple):
    """All that is known before anything is tried."""

    dim: int
    gradient_cost: int
    chains: bool | None
    # Choices of latent parameters, the likeliest first, with the least that each could cost.
    choices: Mapping[Names, float]
    allows_mixture: bool
    is_centred: bool = False
    # What the user asked for, by `latent`, `method` or `warm_start`. It comes first, at any cost.
    wanted: Step | None = None

    @property
    def chains_cost(self) -> float:
        """Roughly, with nothing known of the posterior's shape."""
        gradients = (
            _CHAIN_GRADIENTS * (self.dim / 100) ** 0.25 * (_FUNNEL if self.is_centred else 1)
        )
        return _COMPILING_COST + gradients * self.gradient_cost

    def favour(self, prospect: Prospect) -> float:
        """A factor on that, for latent parameters that chains may well fail on.

        They are slow along a series, and seldom mix under a scale that nears zero. Nor do they
        follow scales that trade off, which an exact fit does if it has the time.
        """
        if self.is_centred:
            return _DEEP_FUNNEL * (2 if prospect.is_concave else 1)
        return _DEEP_FUNNEL if prospect.is_quick else _FUNNEL if prospect.is_series else 1

    @property
    def search_patience(self) -> float:
        """The share of that which a mixture's search for modes may take.

        In few dimensions it finds modes that chains would not. In many it mostly finds ripples.
        """
        return MOST_PATIENCE if self.dim <= _SMALL_DIM else 0.3

    @property
    def mixture_cost(self) -> float:
        """Roughly, for the search and one component."""
        return (3000 + 40 * self.dim) * (2 * self.gradient_cost + cost_of_algebra(self.dim, 2))


def next_step(
    situation: Situation, probed: Mapping[Names, Prospect | None], tried: Sequence[Attempt]
) -> Step | None:
    """None once only the verdict is left. A choice that is too densely linked is probed as None."""
    verdicts = [attempt.verdict for attempt in tried]
    if any(attempt.step.way is Way.CHAINS for attempt in tried):
        return _after_chains(situation, probed, tried)
    if Verdict.RELIABLE in verdicts:
        return Step(Way.CHAINS) if situation.chains else None
    if Verdict.FAULTY in verdicts:
        return None
    if Verdict.SYMMETRIC not in verdicts:
        step = _next_approximation(situation, probed, tried)
        if step is not None:
            return step
    # The last word is with the approximation that came last, and so had the most to go on.
    is_barred = situation.chains is False or verdicts[-1:] == [Verdict.SUSPECT]
    return None if is_barred else Step(Way.CHAINS)


def _after_chains(
    situation: Situation, probed: Mapping[Names, Prospect | None], tried: Sequence[Attempt]
) -> Step | None:
    """A funnel that has stopped chains is worth one nested fit that had seemed too costly."""
    is_open = all(
        attempt.step.way is not Way.NESTED and attempt.verdict in (Verdict.POOR, Verdict.SUSPECT)
        for attempt in tried
    )
    if situation.chains or not (situation.is_centred and is_open):
        return None
    for names, found in probed.items():
        if found and found.cost <= _LAST_RESORT * situation.favour(found) * situation.chains_cost:
            return Step(Way.NESTED, names)
    return None


def _next_approximation(
    situation: Situation, probed: Mapping[Names, Prospect | None], tried: Sequence[Attempt]
) -> Step | None:
    done, mixture = [attempt.step for attempt in tried], Step(Way.MIXTURE)
    affordable = situation.chains_cost - sum(attempt.cost for attempt in tried)
    if situation.chains is False or any(attempt.verdict is Verdict.SUSPECT for attempt in tried):
        affordable = math.inf

    def is_open(step: Step, cost: float) -> bool:
        return step not in done and (step == situation.wanted or cost <= affordable)

    choices = [
        names
        for names, least in situation.choices.items()
        if is_open(Step(Way.NESTED, names), least)
    ]
    is_small = situation.dim <= _SMALL_DIM
    takes_mixture = situation.allows_mixture and is_open(
        mixture, 0 if is_small else situation.mixture_cost
    )
    if takes_mixture and not done:
        if situation.wanted is not None or situation.is_centred or is_small or not choices:
            is_first = situation.wanted == mixture or not (situation.wanted or situation.is_centred)
        elif choices[0] not in probed:
            return Step(Way.PROBE, choices[0])
        else:
            # Group effects leave most of the Hessian empty. A regression's coefficients do not.
            is_first = (first := probed[choices[0]]) is None or first.is_dense
        if is_first:
            return mixture

    if unknown := [names for names in choices if names not in probed]:
        return Step(Way.PROBE, unknown[0])
    prospects = {names: found for names in choices if (found := probed[names]) is not None}
    steps = [
        Step(Way.NESTED, names)
        for names in sorted(prospects, key=lambda n: not prospects[n].is_quick)
    ]
    steps = [
        step
        for step in steps
        if is_open(step, prospects[step.names].cost / situation.favour(prospects[step.names]))
    ]
    if steps:
        return situation.wanted if situation.wanted in steps else steps[0]
    if situation.chains is False:
        return (
            mixture if takes_mixture and (not done or situation.dim <= _MAX_FALLBACK_DIM) else None
        )
    return mixture if takes_mixture and situation.dim <= _MAX_DIM_BEFORE_CHAINS else None
