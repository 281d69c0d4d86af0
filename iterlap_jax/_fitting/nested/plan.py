"""How a nested fit treats the latent parameters, and what that will cost. Counts decide."""

import dataclasses
import enum
import math

from iterlap_jax._fitting.method import Method, with_options
from iterlap_jax._fitting.nested.rays import Rule, num_rays
from iterlap_jax._fitting.nested.split import Split
from iterlap_jax._model.ledger import CALL_COST

# Up to so many parameters, a fit has a mixture over all of them.
MAX_WHOLE_DIM = 2000
# Costs are roughly nanoseconds of one core. This is what the first anchors may take.
_BUDGET = 10**9
_CHEAP_GRADIENT = 50_000
_MAX_HELD = 2**28  # Numbers, once anchors are added.
_MIN_ANCHORS, _MAX_ANCHORS = 128, 2048
# So many are weighed at least, for the ESS of a reliable fit. The cost of a plan is set by fewer.
USUAL_ANCHORS = 512
_NUM_PARTICLES, _MAX_COMPONENTS = 8192, 8
# Fewer held draws would leave the worst of many sds too noisy.
LEAST_PARTICLES = 2048
# A larger fit holds so many numbers in its draws, unless these would be too few or over this many.
_LARGE_ENTRIES, _MOST_LARGE_DRAWS = 2 * 10**7, 4096
_HUGE_DIM = 2**18  # Beyond it, half the least.
# From the cheapest on. The last two follow a ray far enough to meet another mode.
RULES = Rule(3, 0), Rule(6, 2), Rule(8, 3), Rule(24, 5, 50.0), Rule(64, 6, 50.0)
# A fit calls the density so often for each outer parameter, and a pilot settles on so many steps.
_CALLS_IF_GAUSSIAN, _CALLS, _USUAL_STEPS = 250, 700, 16
# Where annealing is needed, searches take longer and weights often stay uneven, but in a series.
_ANNEALING_RISK = 3
NUM_LEAPS = 3  # In a step of annealing.
# Of transport, for one draw; and the factor by which a short trial may misjudge the need for them.
_MOST_TRIES, _DOUBT = 64, 4
_DEFAULT_DRAWS = Method.diagnostic_draws


class Kind(enum.Enum):
    """How the latent parameters are drawn, given the outer ones."""

    GAUSSIAN = "exactly"
    QUADRATURE = "by quadrature"
    ANNEALING = "by Laplace's method with importance sampling"


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of one attempt. An anchor is a draw of the outer parameters."""

    kind: Kind
    num_anchors: int
    max_anchors: int  # On NumPy, if their errors call for more.
    held_per_anchor: int  # Draws.
    rule: Rule  # Of the quadrature. On NumPy, a trial may choose another.
    max_annealing_steps: int
    is_small: bool  # Whether it has at most `MAX_WHOLE_DIM` parameters.
    transports: bool = False  # Whether a map that removes skew takes the place of annealing.

    @property
    def holds_factors(self) -> bool:
        """Whether it keeps each anchor's exact Gaussian in place of draws."""
        return self.kind is Kind.GAUSSIAN and not self.is_small

    @property
    def draws_per_anchor(self) -> int:
        """That are weighed. In a large fit, those of annealing then move on to make the rest."""
        if self.kind is Kind.QUADRATURE or (self.is_small and self.kind is Kind.GAUSSIAN):
            return self.held_per_anchor
        return max(2, self.held_per_anchor // 4 * 2) if self.is_small else 2

    @property
    def moves_per_draw(self) -> int:
        """How many are held for each draw that is weighed."""
        return (
            1
            if self.is_small or self.holds_factors
            else self.held_per_anchor // self.draws_per_anchor
        )

    @property
    def is_costly(self) -> bool:
        """Whether the rounds of an outer mixture would cost far more than the anchors."""
        return self.num_anchors <= 2 * _MIN_ANCHORS

    @property
    def is_frugal(self) -> bool:
        """Whether each anchor is so costly that the outer mixture is just its modes, if it may."""
        return self.num_anchors < 2 * _MIN_ANCHORS


def _gradients_per_anchor(kind: Kind, split: Split, rule: Rule) -> int:
    count = (1 if kind is Kind.GAUSSIAN else 2) * (split.num_products + 3)
    if kind is Kind.QUADRATURE:
        count += (4 if split.num_border else 1) * num_rays(split.block_size) * (rule.num_nodes + 2)
    return count


def least_cost(num_outer: int) -> int:
    """Of a nested fit of any structure."""
    return _CALLS_IF_GAUSSIAN * num_outer * CALL_COST


def expected_work(plan: Plan, split: Split, gradient_cost: int) -> tuple[int, int]:
    """Roughly the evaluations of a fit, and its cost."""
    # Laplace's marginal mostly serves for the outer mixture.
    kinds = plan.kind, Kind.ANNEALING if plan.kind is Kind.QUADRATURE else plan.kind
    each, cheaply = (
        _gradients_per_anchor(kind, split, plan.rule) + split.operations_per_factor // gradient_cost
        for kind in kinds
    )
    num_weighed = max(plan.num_anchors, USUAL_ANCHORS)
    count = num_weighed * each + plan.num_anchors * cheaply * split.num_outer
    overhead = least_cost(split.num_outer)
    if plan.kind is not Kind.GAUSSIAN:
        overhead = _CALLS * split.num_outer * CALL_COST
    if plan.kind is not Kind.ANNEALING:
        return count, count * gradient_cost + overhead
    count += num_weighed * plan.draws_per_anchor * NUM_LEAPS * _USUAL_STEPS
    return count, (1 if split.is_chain else _ANNEALING_RISK) * (count * gradient_cost + overhead)


def make_plan(kind: Kind, split: Split, gradient: int, method: Method) -> Plan:
    """The plan for a structure that has been probed, and the cost of one `gradient`."""
    dim = len(split.places)
    is_small, rule = dim <= MAX_WHOLE_DIM, RULES[2 if gradient < _CHEAP_GRADIENT else 1]
    affordable = 2 ** round(
        math.log2(_BUDGET / (gradient * _gradients_per_anchor(kind, split, rule)))
    )
    least, most = (2 * _MIN_ANCHORS, _MAX_ANCHORS) if is_small else (_MIN_ANCHORS, _MIN_ANCHORS)
    num_anchors = _scaled(max(min(max(affordable, least), most), 8 * split.num_outer), method)
    # Quadrature spreads its draws evenly, so it needs fewer.
    thinning = 2 if kind is Kind.QUADRATURE else 1
    num_weighed = max(num_anchors, USUAL_ANCHORS)
    per_anchor = numbers = max(4, min(16, _NUM_PARTICLES // thinning // num_weighed // 2 * 2))
    if not is_small:
        halving = 2 if dim > _HUGE_DIM else 1
        total = max(_LARGE_ENTRIES // dim, LEAST_PARTICLES // halving)
        total = min(total // thinning, _MOST_LARGE_DRAWS)
        per_anchor = max(4 // halving, 2 ** round(math.log2(total / num_weighed)))
        numbers = 2 + per_anchor // 2  # Each draw is held in 32 bits.
        if kind is Kind.GAUSSIAN:
            numbers = 4 + split.block_size + split.num_border // 2
    max_anchors = min(
        8 * num_weighed, _MAX_HELD // (numbers * len(split.sources)), 4 * _MAX_ANCHORS
    )
    plan = Plan(kind, num_anchors, max(num_weighed, max_anchors), per_anchor, rule, 0, is_small)
    draws = num_anchors * dataclasses.replace(plan, kind=Kind.ANNEALING).draws_per_anchor
    steps = min(max(8 * _BUDGET // (NUM_LEAPS * gradient * draws), 32), 256)
    return dataclasses.replace(plan, max_annealing_steps=steps)


def with_rule(plan: Plan, rule: Rule) -> Plan:
    """The plan for another quadrature. A costlier one starts with fewer anchors."""
    count = plan.num_anchors * min(1, 2 * plan.rule.num_nodes / rule.num_nodes)
    least = min(plan.num_anchors, 2 * _MIN_ANCHORS)
    return dataclasses.replace(plan, rule=rule, num_anchors=max(least, int(count)))


def within(plan: Plan, share: float) -> Plan:
    """The plan with fewer anchors, if only a `share` of its work is allowed."""
    if share >= 1:
        return plan
    count = max(_MIN_ANCHORS // 2, int(share * plan.num_anchors))
    return dataclasses.replace(plan, num_anchors=count, max_anchors=max(count, plan.max_anchors))


def gradients_per_transport(split: Split) -> int:
    """Roughly the cost of one draw: a solve, and a precision with its factor."""
    return 7 + 2 * split.num_products


def with_transport(plan: Plan, split: Split, tries_needed: float) -> Plan:
    """The plan that spends the work of annealing on tries for each draw, or more if that may do."""
    steps = plan.max_annealing_steps * NUM_LEAPS // gradients_per_transport(split)
    if tries_needed <= _DOUBT * _MOST_TRIES:
        steps = max(steps, min(int(_DOUBT * tries_needed), _MOST_TRIES - 1))
    return dataclasses.replace(plan, transports=True, max_annealing_steps=steps)


def blind_plan(method: Method) -> Plan:
    """The plan under a transformation, where no value can be seen."""
    num_anchors = _scaled(_MAX_ANCHORS, method)
    return Plan(Kind.ANNEALING, num_anchors, num_anchors, 4, RULES[0], 32, True)


def _scaled(num_anchors: int, method: Method) -> int:
    return max(_MIN_ANCHORS, num_anchors * method.diagnostic_draws // _DEFAULT_DRAWS)


def outer_method(method: Method, plan: Plan) -> Method:
    """`method`, cut down to fit what is only a proposal."""
    options: dict[str, object] = {"diagnostic_draws": min(512, plan.num_anchors // 2)}
    if plan.num_anchors < _MAX_ANCHORS // 2:
        options["num_scouts"] = min(method.num_scouts, 2)
    # The costlier a value of the marginal, the fewer go into a mixture that weights will correct.
    slack = 1 if plan.num_anchors >= _MAX_ANCHORS else 1.5
    options |= method._for_proposal(_MAX_COMPONENTS, slack, 8 if plan.is_costly else 16)
    return with_options(method, options)
