"""What a call tries next, without fitting anything."""

import math

import pytest

from iterlap_jax._model.ledger import Allowance, Ledger
from iterlap_jax._running.routes import Attempt, Prospect, Situation, Step, Verdict, Way, next_step

MIXTURE, CHAINS = Step(Way.MIXTURE), Step(Way.CHAINS)
EFFECTS, FREE = ("effects", "local"), ("effects",)
NESTED, OTHER = Step(Way.NESTED, EFFECTS), Step(Way.NESTED, FREE)
CHEAP, COSTLY, DENSE = Prospect(1e8), Prospect(1e12), Prospect(1e12, is_dense=True)


def route(dim, prospects=(), verdicts=(), chains=None, cost=1e8, **more):
    """The steps taken, probes aside, if they end with `verdicts` and then poorly."""
    prospects, verdicts, probed, tried, steps = dict(prospects), list(verdicts), {}, [], []
    situation = Situation(dim, 10_000, chains, dict.fromkeys(prospects, 1e7), dim <= 2000, **more)
    while (step := next_step(situation, probed, tried)) is not None:
        if step.way is Way.PROBE:
            probed[step.names] = prospects[step.names]
            continue
        steps.append(step)
        tried.append(Attempt(step, verdicts.pop(0) if verdicts else Verdict.POOR, cost))
    return steps


@pytest.mark.parametrize(
    ("verdict", "chains", "expected"),
    [
        (Verdict.RELIABLE, None, [MIXTURE]),
        (Verdict.RELIABLE, True, [MIXTURE, CHAINS]),
        (Verdict.POOR, None, [MIXTURE, CHAINS]),
        (Verdict.POOR, False, [MIXTURE]),
        (Verdict.SUSPECT, True, [MIXTURE]),
        (Verdict.FAULTY, True, [MIXTURE]),
    ],
)
def test_chains_follow_a_poor_mixture_but_never_a_fault(verdict, chains, expected):
    assert route(5, verdicts=[verdict], chains=chains) == expected


def test_what_would_cost_more_than_chains_is_not_tried():
    assert route(1500) == route(5000) == [CHAINS]
    assert route(500, {EFFECTS: COSTLY}) == route(5000, {EFFECTS: None}) == [CHAINS]
    assert route(1500, chains=False) == [MIXTURE]
    assert route(500, {EFFECTS: COSTLY}, chains=False) == [NESTED]


def test_a_series_may_cost_more_than_other_latent_parameters():
    assert route(400, {EFFECTS: Prospect(5e9)}) == [CHAINS]
    assert route(400, {EFFECTS: Prospect(5e9, is_series=True)}) == [NESTED, CHAINS]


def test_so_may_an_exact_fit():
    assert route(400, {EFFECTS: Prospect(1e10, is_quick=True)}) == [NESTED, CHAINS]


def test_a_funnel_that_stops_chains_gets_one_nested_fit_that_had_seemed_too_costly():
    dear = dict.fromkeys([EFFECTS, FREE], Prospect(4e10))
    assert route(400, dear, is_centred=True) == [CHAINS, NESTED]
    assert route(400, dear) == route(400, dear, chains=True, is_centred=True) == [CHAINS]
    assert route(400, {EFFECTS: COSTLY}, is_centred=True) == [CHAINS]
    for verdict in (Verdict.RELIABLE, Verdict.SYMMETRIC, Verdict.FAULTY):
        assert route(400, dear, [verdict], is_centred=True) == [CHAINS]


def test_what_the_user_asked_for_is_tried_at_any_cost():
    assert route(1500, wanted=MIXTURE) == [MIXTURE, CHAINS]
    assert route(500, {EFFECTS: COSTLY}, wanted=NESTED) == [NESTED, CHAINS]


def test_the_order_follows_the_structure():
    assert route(10, {EFFECTS: CHEAP}) == [MIXTURE, NESTED, CHAINS]
    assert route(10, {EFFECTS: CHEAP}, is_centred=True) == [NESTED, MIXTURE, CHAINS]
    assert route(60, {EFFECTS: CHEAP}) == [NESTED, CHAINS]
    assert route(60, {EFFECTS: DENSE}) == [MIXTURE, CHAINS]
    quick = CHEAP._replace(is_quick=True)
    assert route(60, {EFFECTS: CHEAP, FREE: quick}) == [OTHER, NESTED, CHAINS]


def test_approximations_end_once_they_have_cost_what_chains_would():
    assert route(60, {EFFECTS: CHEAP, FREE: CHEAP}, cost=1e10) == [NESTED, CHAINS]


def test_another_approximation_may_clear_a_suspicion_but_not_hide_a_symmetry():
    assert route(10, {EFFECTS: COSTLY}, [Verdict.SUSPECT]) == [MIXTURE, NESTED, CHAINS]
    assert route(10, {EFFECTS: CHEAP}, [Verdict.POOR, Verdict.SUSPECT]) == [MIXTURE, NESTED]
    assert route(10, {EFFECTS: CHEAP}, [Verdict.SYMMETRIC]) == [MIXTURE, CHAINS]


def test_an_approximation_gets_more_work_the_nearer_it_is():
    ledger = Ledger(10, None)
    ledger.charge(999)
    allowance, shares = Allowance(ledger, 1000, math.inf, True), []
    ledger.charge(40, 100)
    for error in (math.nan, 1.0, 0.25, math.nan):
        allowance.note(error)
        shares.append(allowance.share_spent)
    assert shares == pytest.approx([0.5, 2, 0.5 / 3, 0.5 / 3])
    limited = Allowance(ledger, math.inf, 50, True)
    ledger.charge(100)
    assert limited.share_spent == 2 and ledger.evaluations == 1139
