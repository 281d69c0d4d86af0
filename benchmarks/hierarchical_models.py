"""The hierarchical posteriordb models of a folder: its `models.py`, and a JSON file for each."""

import json
import runpy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# Its two labellings are a matter of finding modes. It has no latent parameters.
_NOT_HIERARCHICAL = "normal_2-normal_mixture"
# A scale whose sd is more than this share of its central 90% interval has heavy tails. For a
# normal distribution the share is 0.30, and for an exponential one 0.34.
_HEAVY_SHARE, _WILD_SHARE = 0.36, 0.6


class Posterior(NamedTuple):
    model: Any
    data: dict[str, Any]
    reference: dict[str, dict[str, np.ndarray]]

    def errors(self, draws: dict[str, Any]) -> tuple[float, float]:
        """The worst error of a mean, in sds, and the worst relative error of a spread.

        The spread is the sd or, where tails are heavy, the width of the central 90% interval. Where
        they are so heavy that even that width is mostly noise, both errors are those of a normal
        distribution that has as many draws beyond each end of the true interval.
        """
        of_means, of_spreads = [], []
        for name, known in self.reference.items():
            # Some entries of a Cholesky factor are constant.
            varies = known["sd"] > 0
            mean, sd, low, high = (known[key][varies] for key in ("mean", "sd", "q05", "q95"))
            values = np.asarray(draws[name], float).reshape(-1, len(varies))[:, varies]
            by_width = np.ptp(np.quantile(values, [0.05, 0.95], axis=0), axis=0) / (high - low)
            ratios = np.where(sd > _HEAVY_SHARE * (high - low), by_width, values.std(axis=0) / sd)
            shifts = abs(values.mean(axis=0) - mean) / sd
            ends = special.ndtri([(values < end).mean(axis=0) for end in (low, high)])
            is_wild = sd > _WILD_SHARE * (high - low)
            with np.errstate(all="ignore"):
                shifts = np.where(is_wild, abs(ends.mean(axis=0)), shifts)
                ratios = np.where(is_wild, 2 * special.ndtri(0.95) / (ends[1] - ends[0]), ratios)
            of_means.append(np.max(shifts))
            of_spreads.append(np.max(abs(ratios - 1)))
        return float(np.max(of_means)), float(np.max(of_spreads))


def names(folder: Path) -> list[str]:
    return [name for name in _models(folder) if name != _NOT_HIERARCHICAL]


def load(folder: Path, name: str) -> Posterior:
    content = json.loads((folder / f"{name}.json").read_text())
    data = {k: np.array(v) if isinstance(v, list) else v for k, v in content["data"].items()}
    reference = {
        site: {figure: np.ravel(values) for figure, values in figures.items()}
        for site, figures in content["reference"].items()
    }
    return Posterior(_models(folder)[name], data, reference)


def _models(folder: Path) -> dict[str, Any]:
    return runpy.run_path(str(folder / "models.py"))["MODELS"]
