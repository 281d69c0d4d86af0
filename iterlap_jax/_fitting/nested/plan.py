"""How a nested fit treats the latent parameters, and how much work it may do. Counts decide."""

import dataclasses
import enum
import math

from iterlap_jax._fitting.method import Method, with_options
from iterlap_jax._fitting.nested.rays import num_rays
from iterlap_jax._fitting.nested.split import Split
from iterlap_jax._fitting.refined.method import RefinedIterLap

# Up to so many parameters, a fit holds weighted draws and a mixture over all of them.
MAX_WHOLE_DIM = 2000
# Costs are roughly nanoseconds of one core. This is what the first anchors may take.
_BUDGET = 10**9
_ALLOWANCE, _LEAST_GRADIENTS = 15 * _BUDGET, 50_000
_CALL_COST = 500_000  # Of NumPy's work between two calls of the density.
_CHEAP_GRADIENT = 50_000
_MAX_HELD = 2**26  # Numbers, once anchors are added.
_MIN_ANCHORS, _MAX_ANCHORS = 128, 2048
_NUM_PARTICLES = 8192
_AVERAGED_STEPS = 96
NUM_LEAPS = 3  # In a step of annealing.
# Fewer held draws would leave the worst of many sds too noisy.
LEAST_PARTICLES = 2048
_DEFAULT_DRAWS = RefinedIterLap().diagnostic_draws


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
    draws_per_anchor: int
    num_nodes: int  # On each ray of the quadrature.
    max_annealing_steps: int
    keeps_draws: bool  # Otherwise it keeps each anchor's conditional distribution.
    gradient_cost: int = 0
    effort: int = 0  # How many attempts with the same latent parameters came before.
    rank: int = 0  # How many other choices of them did.
    averages: bool = False  # Whether annealing starts from a variational Gaussian.
    transports: bool = False  # Whether a map that removes skew takes the place of annealing.

    @property
    def is_frugal(self) -> bool:
        """Whether each anchor is so costly that the outer mixture is just its modes."""
        return self.averages or (self.num_anchors < 2 * _MIN_ANCHORS and not self.effort)


def cost_of_gradient(density_size: int, split: Split) -> int:
    """Roughly the nanoseconds of one gradient, with our own work on it."""
    return density_size // 3 + 20 * len(split.sources) + 2000


def share_of_work(plan: Plan, num_gradients: int, num_calls: int) -> float:
    """How much of its allowance a fit on NumPy has spent. At 1 it stops improving, and concludes.

    The first attempt gets some fifteen seconds, or for a costly density a short run of NUTS. Each
    further choice gets half as much, so that a call that fails does so soon.
    """
    allowed = max(_ALLOWANCE, _LEAST_GRADIENTS * plan.gradient_cost) / 2**plan.rank
    return (num_gradients * plan.gradient_cost + num_calls * _CALL_COST) / allowed


def make_plan(kind: Kind, split: Split, density_size: int, method: Method, effort: int) -> Plan:
    """The plan for a structure that has been probed."""
    gradient, keeps_draws = (
        cost_of_gradient(density_size, split),
        len(split.places) <= MAX_WHOLE_DIM,
    )
    num_nodes = (8 if gradient < _CHEAP_GRADIENT else 6) + 6 * effort
    num_gradients = (1 if kind is Kind.GAUSSIAN else 2) * (split.num_products + 3)
    if kind is Kind.QUADRATURE:
        passes = 4 if split.num_border else 1
        num_gradients += passes * num_rays(split.block_size) * (num_nodes + 2)
    affordable = 2 ** round(math.log2(_BUDGET / (gradient * num_gradients)))
    least, most = (2 * _MIN_ANCHORS, _MAX_ANCHORS) if keeps_draws else (_MIN_ANCHORS, _MIN_ANCHORS)
    num_anchors = _scaled(max(min(max(affordable, least), most), 8 * split.num_outer), method)
    per_anchor = max(4, min(16, _NUM_PARTICLES // num_anchors // 2 * 2)) if keeps_draws else 2
    if kind is Kind.ANNEALING:
        per_anchor = max(2, per_anchor // 4 * 2)
    held = per_anchor if keeps_draws else 4 + split.block_size + split.num_border // 2
    max_anchors = max(num_anchors, min(8 * num_anchors, _MAX_HELD // (held * len(split.sources))))
    steps = 8 * _BUDGET // (NUM_LEAPS * gradient * num_anchors * per_anchor)
    max_steps = min(max(steps, 32), 256) if kind is Kind.ANNEALING else 0
    sizes = num_anchors, min(max_anchors, max(num_anchors, 4 * _MAX_ANCHORS)), per_anchor
    return Plan(kind, *sizes, num_nodes, max_steps, keeps_draws, gradient, effort)


def with_averaging(plan: Plan) -> Plan:
    """The plan of a last effort, where annealing from Laplace's Gaussian has failed."""
    steps = max(plan.max_annealing_steps, _AVERAGED_STEPS)
    return dataclasses.replace(plan, averages=True, max_annealing_steps=steps, draws_per_anchor=2)


def gradients_per_transport(split: Split) -> int:
    """Roughly the cost of one draw: a solve, and a precision with its factor."""
    return 7 + 2 * split.num_products


def with_transport(plan: Plan, split: Split) -> Plan:
    """The plan that spends the work of annealing on more tries for each draw."""
    steps = plan.max_annealing_steps * NUM_LEAPS // gradients_per_transport(split)
    return dataclasses.replace(plan, transports=True, max_annealing_steps=steps)


def blind_plan(method: Method) -> Plan:
    """The plan under a transformation, where no value can be seen."""
    num_anchors = _scaled(_MAX_ANCHORS, method)
    return Plan(Kind.ANNEALING, num_anchors, num_anchors, 2, 0, 32, True)


def _scaled(num_anchors: int, method: Method) -> int:
    return max(_MIN_ANCHORS, num_anchors * method.diagnostic_draws // _DEFAULT_DRAWS)


def outer_method(method: Method, plan: Plan) -> Method:
    """`method`, cut down to fit what is only a proposal."""
    options: dict[str, object] = {"diagnostic_draws": min(512, max(128, plan.num_anchors // 2))}
    if plan.num_anchors < _MAX_ANCHORS // 2:
        options["num_scouts"] = min(method.num_scouts, 2)
    if isinstance(method, RefinedIterLap):
        steps = (method.num_steps + 1) // 2
        options |= {
            "max_components": min(method.max_components, 8 if plan.num_anchors > 512 else 4),
            "tolerance": method.tolerance
            * (1 if plan.effort or plan.num_anchors >= _MAX_ANCHORS else 2),
            "num_steps": steps,
            "num_final_steps": steps,
            "num_draws": method.num_draws or 16,
        }
    return with_options(method, options)
