"""The scoreboard's sample and its table."""

import re
from pathlib import Path

import pytest

from benchmarks import scoreboard, scoreboard_sample
from benchmarks.judging import OUTCOMES
from benchmarks.scoreboard_sample import Score
from tests.helpers import finish, start_python


def test_it_uses_only_public_names_so_that_it_runs_on_other_commits():
    listing = (
        "import sys, benchmarks.scoreboard\n"
        "print(*(m.__file__ for name, m in sys.modules.items() if name.startswith('benchmarks')))"
    )
    files = finish(start_python("-c", listing)).split()
    assert len(files) > 10
    assert not [x for x in files if re.search(r"iterlap_jax\._|fit\._", Path(x).read_text())]


def test_a_row_has_both_runs_and_changes_are_listed():
    def score(outcome, seconds, route="mixture"):
        return Score([OUTCOMES[outcome]], [route], 4000, seconds)

    now = {"same": score(0, 1), "hidden": score(3, 1), "mended": score(0, 2, "chains")}
    before = {"same": score(0, 2), "hidden": score(3, 4), "mended": score(1, 2)}
    assert scoreboard.cells(now, before) == [
        *("2 (1)", "0 (1)", "1 (1)", "12 (12)", "4.0 (8.0)", "0.50")
    ]
    assert [line.split(":")[0] for line in scoreboard.notable(now, before)] == ["hidden", "mended"]


@pytest.mark.usefixtures("lenient")
def test_it_needs_no_shared_folder(tmp_path):
    groups = scoreboard_sample.groups(tmp_path)
    assert not [title for title in groups if "posteriordb" in title]
    _, run = next(groups["skewed and curved"])
    assert run().outcomes == [OUTCOMES[0]]
