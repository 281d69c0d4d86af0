"""The calibration by ranks: its models agree with their simulator, and it can fail."""

import numpy as np
import pytest

import iterlap_jax as il
from benchmarks import ranks
from tests.helpers import quietly


def test_draws_that_are_too_narrow_fail_and_right_ones_pass():
    random = np.random.default_rng(0)
    samples = random.normal(size=(539, 1 + ranks.NUM_DRAWS))

    def is_off(narrowing):
        found = [ranks.rank_of(row[0], row[1:], narrowing) for row in samples]
        return [ranks.coverage(found, level)[1] for level in ranks.LEVELS]

    assert not any(is_off(1)) and any(is_off(ranks.NARROWING))


def test_the_report_counts_every_fit_and_ranks_the_reliable_ones(capsys):
    results = [
        ranks.Result(number, "", "nested", number < 100, 1.0, {"a": share}, {"a": 0.0001}, "")
        for number, share in enumerate(np.arange(0.005, 1.25, 0.01))
    ]
    ranks.report(results)
    table = capsys.readouterr().out
    assert "| all | 125 | 100 (80.0%) |" in table
    assert "| a | 100 | 50.0% | 90.0% | " in table and table.count("0.0% (!)") == 3


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "number"),
    [
        pytest.param(1, 9, id="a gamma shape whose rounding makes false modes"),
        pytest.param(1, 71, id="centred crossed effects under heavy-tailed noise"),
        pytest.param(2, 161, id="two small scales, which eight components do not cover"),
        pytest.param(2, 504, id="a large field whose scale has a tail that its mode does not show"),
        pytest.param(3, 455, id="a correlation near 1, whose rounding makes false modes"),
        pytest.param(3, 124, id="a costly nested fit, after a funnel has stopped the chains"),
        pytest.param(3, 456, id="a correlation that makes a valley in the joint density alone"),
    ],
)
def test_scales_near_zero_are_integrated_out(seed, number, lenient, optimised):
    result = ranks.run(seed, number)
    assert result.reliable and result.drawn_by == "nested"
    assert all(0.001 < rank < 0.999 for rank in result.ranks.values())


@pytest.mark.slow
def test_chains_do_not_start_where_rounding_has_stopped_a_search(lenient, optimised):
    # Thirteen effects can fit seven rows exactly, so the density rises as the noise goes to zero.
    result = ranks.run(3, 365)
    assert result.reliable and all(0.001 < rank < 0.999 for rank in result.ranks.values())


@pytest.mark.slow
def test_a_refitted_outer_mixture_keeps_to_max_components(lenient, optimised):
    design, y, _ = ranks.simulate(2, 161)
    method = il.RefinedIterLap(max_components=2)
    fit = quietly(ranks.fit, design, y, method=method, latent=["effect"], chains=False)
    assert fit.drawn_by == "nested" and fit.outer.num_components == 2
