"""The examples in the README, the manual and the docstrings run, and the manual is complete."""

import dataclasses
import doctest
import re

import matplotlib
import pytest

import iterlap_jax as il
from iterlap_jax._adapters import each
from iterlap_jax._results import ranking
from iterlap_jax._running import fit as _fit
from tests.helpers import ROOT

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SLOW_PAGES = {
    "batches.md",
    "chains.md",
    "comparing.md",
    "densities.md",
    "hierarchical.md",
    "integrations.md",
    "saving.md",
}
WITH_PYMC = [path for path, text in PAGES.items() if "import pymc" in text]  # For tests/pymc.
WITH_CODE = [
    pytest.param(path, id=path.name, marks=[pytest.mark.slow] if path.name in SLOW_PAGES else [])
    for path, text in PAGES.items()
    if "```python" in text and path not in WITH_PYMC
]


def fits_of_examples(page):
    matplotlib.use("agg")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)), names)
    return [value for value in names.values() if isinstance(value, il.Fit)]


@pytest.mark.parametrize("page", WITH_CODE)
def test_examples_run_and_their_fits_are_reliable(page, tmp_path, monkeypatch, lenient):
    monkeypatch.chdir(tmp_path)
    fits = fits_of_examples(page)
    assert fits and all(fit.reliable.all() for fit in fits)


@pytest.mark.parametrize(("module", "count"), [(_fit, 3), (ranking, 3), (each, 5)])
def test_the_examples_in_docstrings(module, count):
    assert tuple(doctest.testmod(module)) == (0, count)


def test_every_public_name_and_option_is_in_the_manual():
    reference = PAGES[ROOT / "docs" / "api.md"]
    assert [name for name in il.__all__ if f"il.{name}" not in reference] == []
    reference += PAGES[ROOT / "docs" / "algorithms.md"]
    fields = dataclasses.fields(il.ModIterLap) + dataclasses.fields(il.RefinedIterLap)
    assert [field.name for field in fields if f"`{field.name}`" not in reference] == []


def test_links_lead_to_files():
    for path, text in PAGES.items():
        for link in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (path.parent / link).exists(), f"{path.name} links to {link}"
