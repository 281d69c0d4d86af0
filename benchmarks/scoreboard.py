"""The working tree beside an earlier commit, on a fixed sample of fits with known answers.

Both run the same code from this folder at the same time, on Linux each on a core of its own. Every
group gets new processes, so its times include compiling. A fit that raises is wrong and flagged.
"""

import argparse
import collections
import json
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import common
from benchmarks.judging import OUTCOMES
from benchmarks.scoreboard_sample import Score, groups

Scores = dict[str, Score]

_ROOT = Path(__file__).resolve().parents[1]
_COLUMNS = {"right": OUTCOMES[:1], "flagged": OUTCOMES[1:3], "wrong and reliable": OUTCOMES[3:]}


def work(shared: Path, title: str) -> None:
    """Fit one group with the library of the current folder, and print its scores as JSON."""
    common.configure(quiet=True)
    warnings.simplefilter("ignore")
    scores = {}
    for name, score in groups(shared)[title]:
        try:
            scores[name] = score()
        except Exception as error:
            print(f"{title}, {name}, in {Path.cwd()}: {error!r}", file=sys.stderr)
            scores[name] = Score([OUTCOMES[2]], ["an error"], 0, 0)
    print(json.dumps(scores))


def _run(shared: Path, title: str, tree: Path, side: int) -> Scores:
    if hasattr(os, "sched_setaffinity"):
        # This pins the calling thread alone, and the process that it starts.
        cores = sorted(os.sched_getaffinity(os.getpid()))
        os.sched_setaffinity(0, {cores[side % len(cores)]})
    command = [sys.executable, "-m", "benchmarks.scoreboard", f"--shared={shared}", "--work", title]
    output = subprocess.run(command, cwd=tree, check=True, stdout=subprocess.PIPE).stdout
    scores = json.loads(output.splitlines()[-1])
    return {f"{title}: {name}": Score(*score) for name, score in scores.items()}


def _check_out(commit: str, folder: Path) -> None:
    """Put the library of a commit into a folder, beside today's benchmarks."""
    archive = subprocess.check_output(["git", "archive", commit, "iterlap_jax"], cwd=_ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    (folder / "benchmarks").symlink_to(_ROOT / "benchmarks")


def _totals(scores: Scores) -> list[str]:
    outcomes = [outcome for score in scores.values() for outcome in score.outcomes]
    counts = [sum(outcome in kinds for outcome in outcomes) for kinds in _COLUMNS.values()]
    evaluations = sum(score.evaluations for score in scores.values())
    seconds = sum(score.seconds for score in scores.values())
    return [*map(str, counts), f"{evaluations / 1000:,.0f}", f"{seconds:.1f}"]


def cells(now: Scores, before: Scores) -> list[str]:
    """Return a row's figures, with the earlier commit's in brackets, and the ratio of times."""
    pairs = zip(_totals(now), _totals(before), strict=True)
    times = [(now[name].seconds, before[name].seconds) for name in now]
    ratios = [new / old for new, old in times if new and old]
    ratio = f"{statistics.geometric_mean(ratios):.2f}" if ratios else ""
    return [*(f"{new} ({old})" for new, old in pairs), ratio]


def _tally(names: list[str]) -> str:
    return ", ".join(
        f"{count} {name}" for name, count in sorted(collections.Counter(names).items())
    )


def notable(now: Scores, before: Scores) -> list[str]:
    """Describe each call that is wrong and reliable, or whose outcomes or routes have changed."""
    lines = []
    for name, score in now.items():
        new, old = (f"{_tally(s.outcomes)} ({_tally(s.routes)})" for s in (score, before[name]))
        if new != old:
            lines.append(f"{name}: {new}; before, {old}")
        elif OUTCOMES[3] in score.outcomes:
            lines.append(f"{name}: {new}, as before")
    return lines


def compare(shared: Path, titles: list[str], commit: str) -> None:
    """Print the table of the working tree against a commit."""
    print(f"In brackets: {commit}. The last column is a geometric mean over the calls.\n")
    common.header("group", *_COLUMNS, "evaluations, thousands", "s", "time ÷ before")
    now, before = {}, {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        _check_out(commit, Path(folder))
        for title in titles:
            new = pool.submit(_run, shared, title, _ROOT, 0)
            old = pool.submit(_run, shared, title, Path(folder), 1)
            common.row(title, *cells(new.result(), old.result()))
            now |= new.result()
            before |= old.result()
    common.row("all", *cells(now, before))
    print(f"\nDrawn by: {_tally([route for score in now.values() for route in score.routes])}")
    print(*notable(now, before), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--base", default="HEAD", help="the earlier commit")
    parser.add_argument("--shared", type=Path, default=_ROOT.parent / "shared")
    parser.add_argument("--groups", nargs="+", help="the titles of the rows to run")
    parser.add_argument("--work", help=argparse.SUPPRESS)
    options = parser.parse_args()
    shared = options.shared.resolve()
    titles = list(groups(shared))
    if unknown := set(options.groups or ()) - set(titles):
        parser.error(f"there is no group {sorted(unknown)}; choose from {titles}")
    if options.work:
        work(shared, options.work)
    else:
        common.configure()
        compare(shared, options.groups or titles, options.base)


if __name__ == "__main__":
    main()
