"""The scoreboard's fixed sample: fits with known answers, in one group for each row of its table.

These must also run on earlier commits, so they use the library's public names alone.
"""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import iterlap_jax as il
from benchmarks import (
    each_models,
    hierarchical_models,
    judging,
    large_models,
    numpyro_models,
    posterior_models,
)
from benchmarks.change_point import COUNTS, change_point_answer
from benchmarks.targets import FAMILIES
from benchmarks.targets.case import Case, as_member

_SEED = 11
_TIMED_DRAWS = 1000
# Errors come from more draws, made after the clock has stopped, so that they are the fit's.
_JUDGED_DRAWS = 20_000
_NUM_MEMBERS, _MOST_ROWS = 60, 60
_NUM_GROUPS = 300
_LARGE_MODELS = ("counts", "binary", "state space", "count series", "crossed", "slopes")
# One target for each way in which a fit can go, for the doors that the whole sample would overrun.
_VARIED = (
    ("skewed", "d = 5"),
    ("multimodal", "d = 2"),
    ("hard edges", "gammas, d = 3"),
    ("improper", "ridge, d = 2"),
)
_HARD_MODELS = ("mcycle_gp-accel_gp", "rstan_downloads-prophet", "Mtbh_data-Mtbh_model")


class Score(NamedTuple):
    """One call's result. A batch has an outcome and a route for each member."""

    outcomes: list[str]
    routes: list[str]
    evaluations: float
    seconds: float


Entries = Iterator[tuple[str, Callable[[], Score]]]


def _score(call: Callable[..., Any], is_right: Callable[[Any], Any], x64: bool = True) -> Score:
    """Time `call(key=...)` and its first draws, and judge its fit."""
    with jax.enable_x64(x64):
        key = jax.random.key(_SEED)
        start = time.perf_counter()
        fit = call(key=key)
        jax.block_until_ready(fit.sample(key, _TIMED_DRAWS))
        seconds = time.perf_counter() - start
        verdicts = zip(np.ravel(is_right(fit)), np.ravel(fit.reliable), strict=True)
        outcomes = [judging.outcome_of(*verdict) for verdict in verdicts]
    evaluations = float(np.sum(fit.diagnostics.num_evaluations, dtype=float))
    return Score(outcomes, np.ravel(fit.drawn_by).tolist(), evaluations, seconds)


def _draws(fit: Any) -> Any:
    return fit.sample(jax.random.key(0), _JUDGED_DRAWS)


def _has_evidence(fit: Any, exact: float) -> bool:
    return judging.has_right_evidence(float(fit.log_evidence) - exact, fit.log_evidence_error)


def _has_moments(errors_of: Callable[[Any], tuple[float, float]], fit: Any) -> bool:
    return judging.has_right_moments(*errors_of(_draws(fit)))


def _target(family: str, kind: str, door: Callable[[Case], Callable[..., Any]]) -> Score:
    place = list(FAMILIES).index(family), list(FAMILIES[family]).index(kind)
    case = FAMILIES[family][kind](np.random.default_rng([_SEED, *place]))

    def is_right(fit: Any) -> bool:
        if case.answer is None or not _has_evidence(fit, case.answer.log_z):
            return False
        rows = judging.flat(_draws(fit))
        errors = judging.moment_errors(rows, np.ones(len(rows)), case.answer)
        return judging.has_right_moments(*errors)

    return _score(door(case), is_right, case.x64)


def calibration(*families: str) -> Entries:
    """Fit one target of each kind in these families of the calibration."""
    for family in families:
        for kind in FAMILIES[family]:
            yield f"{family}, {kind}", functools.partial(_target, family, kind, lambda c: c.fit)


def varied(door: Callable[[Case], Callable[..., Any]]) -> Entries:
    """Fit a few targets of the calibration through another door."""
    for family, kind in _VARIED:
        yield f"{family}, {kind}", functools.partial(_target, family, kind, door)


def _inside_jit(case: Case) -> Callable[..., Any]:
    return jax.jit(lambda key: case.fit(key=key))


def _by_chains(case: Case) -> Callable[..., Any]:
    return functools.partial(case.fit, chains=True)


def _in_a_batch(case: Case) -> Callable[..., Any]:
    return functools.partial(as_member, case.fit)


def _large_model(name: str) -> Score:
    case = large_models.CASES[name][0](_NUM_GROUPS)

    def is_right(fit: Any) -> bool:
        answer = case.answer()
        return _has_evidence(fit, answer.log_evidence) and _has_moments(answer.errors, fit)

    return _score(functools.partial(il.fit_numpyro, case.model), is_right, x64=False)


def simulated_hierarchies() -> Entries:
    """Fit hierarchical NumPyro models whose answers come from quadrature or a filter."""
    for name in _LARGE_MODELS:
        yield name, functools.partial(_large_model, name)


def _regressions(door: str) -> Score:
    groups = each_models.simulate(_NUM_MEMBERS, _MOST_ROWS, _SEED)
    if door == "fit_batch":
        rows = [each_models.padded(**group, length=_MOST_ROWS) for group in groups.values()]
        data = tuple(np.stack(column) for column in zip(*rows, strict=True))
        call = functools.partial(il.fit_batch, each_models.by_hand, np.zeros(3), args=(data,))
    elif door == "NumPyro":
        call = functools.partial(il.fit_each, each_models.numpyro_model, groups)
    else:
        call = functools.partial(il.fit_each, each_models.pymc_model(**groups["group 0"]), groups)

    def is_right(fits: Any) -> list[bool]:
        draws = _draws(fits)
        if door == "fit_batch":
            values = np.concatenate([draws[..., :2], np.exp(draws[..., 2:])], axis=-1)
        else:
            values = np.stack([draws[name] for name in ("level", "slope", "scale")], axis=-1)
        verdicts = []
        for group, own in zip(groups.values(), values, strict=True):
            moments = np.stack([own.mean(axis=0), own.std(axis=0)])
            exact = each_models.exact_moments(**group, rough=moments)
            errors = (abs(moments - exact) / exact[1]).max(axis=1)
            verdicts.append(judging.has_right_moments(*errors))
        return verdicts

    return _score(call, is_right, x64=False)


def batches() -> Entries:
    """Fit a robust regression in each of many groups, by `fit_batch` and by `fit_each`."""
    for door in ("fit_batch", "NumPyro", "PyMC"):
        yield door, functools.partial(_regressions, door)


def _pymc_evidence(model: Any, exact: Callable[[], float]) -> Score:
    call = functools.partial(il.fit_pymc, model)
    return _score(call, lambda fit: _has_evidence(fit, exact()), x64=False)


def _sample_pymc(model: Any, exact: Callable[[], float]) -> Score:
    start = time.perf_counter()
    data = il.sample_pymc(_TIMED_DRAWS, model=model, random_seed=_SEED, progressbar=False)
    seconds = time.perf_counter() - start
    stated = data.posterior.attrs
    error = stated["log_evidence"] - exact()
    is_right = judging.has_right_evidence(error, stated["log_evidence_error"])
    # An export does not count its evaluations.
    return Score(
        [judging.outcome_of(is_right, stated["reliable"])], [stated["drawn_by"]], 0, seconds
    )


def pymc_evidence() -> Entries:
    """Fit PyMC models whose evidence is known, by `fit_pymc` and by `sample_pymc`."""
    # PyMC takes seconds to import, which the other groups' processes are spared.
    import pymc as pm

    from benchmarks import evidence_models, gallery_models

    for make in evidence_models.regression, evidence_models.sinusoid, evidence_models.eight_schools:
        problem = make()
        yield make.__name__, functools.partial(_pymc_evidence, problem.model, problem.log_evidence)
    model = gallery_models.change_point(pm.DiscreteUniform)
    log_z, _ = change_point_answer(COUNTS)
    yield "change point", functools.partial(_pymc_evidence, model, lambda: log_z)
    problem = evidence_models.eight_schools()
    yield "sample_pymc", functools.partial(_sample_pymc, problem.model, problem.log_evidence)


def _small_posterior(folder: Path, name: str) -> Score:
    posterior = posterior_models.load(folder, name)
    model, data = numpyro_models.NUMPYRO_MODELS[name], jax.device_get(posterior.data)

    def is_right(fit: Any) -> bool:
        return _has_moments(lambda draws: posterior.errors_of(draws["parameters"]), fit)

    return _score(functools.partial(il.fit_numpyro, model, args=(data,)), is_right)


def small_posteriors(folder: Path) -> Entries:
    """Fit the small models of posteriordb."""
    for name in posterior_models.MODELS:
        yield name, functools.partial(_small_posterior, folder, name)


def _real_model(folder: Path, name: str) -> Score:
    posterior = hierarchical_models.load(folder, name)
    call = functools.partial(il.fit_numpyro, posterior.model, kwargs=posterior.data)
    return _score(call, functools.partial(_has_moments, posterior.errors))


def real_models(folder: Path, names: tuple[str, ...] = ()) -> Entries:
    """Fit these models of a posteriordb folder, or else all of them."""
    for name in names or hierarchical_models.names(folder):
        yield name, functools.partial(_real_model, folder, name)


def _pymc_posterior(folders: list[Path], name: str) -> Score:
    from benchmarks import pymc_models

    model, errors_of = pymc_models.load(folders, name, bool(pymc_models.CASES[name].is_centred))
    call = functools.partial(il.fit_pymc, model)
    return _score(call, functools.partial(_has_moments, errors_of), x64=False)


def pymc_posteriors(folders: list[Path]) -> Entries:
    """Fit models of posteriordb that are written in PyMC or Bambi."""
    for name in ("radon", "seeds", "dugongs"):
        yield name, functools.partial(_pymc_posterior, folders, name)


def groups(shared: Path) -> dict[str, Entries]:
    """Return the sample by title. Groups whose folder is not in `shared` are left out."""
    sample = {
        "skewed and curved": calibration("skewed", "curved"),
        "heavy tails and hard edges": calibration("heavy-tailed", "hard edges"),
        "several modes": calibration("multimodal", "unlike modes"),
        "far modes and labels": calibration("narrow far modes", "label switching"),
        "funnels": calibration("funnels and hierarchies"),
        "improper, and float32": calibration("improper", "float32"),
        "inside jit": varied(_inside_jit),
        "chains=True": varied(_by_chains),
        "as a member of fit_each": varied(_in_a_batch),
        "batches of regressions": batches(),
        "NumPyro hierarchies": simulated_hierarchies(),
        "PyMC evidence": pymc_evidence(),
    }
    small, hierarchical, hard = (shared / name for name in ("posteriors", "hierarchical", "hard"))
    if small.is_dir():
        sample["posteriordb, small"] = small_posteriors(small)
    if hierarchical.is_dir():
        sample["posteriordb, hierarchical"] = real_models(hierarchical)
        sample["posteriordb, in PyMC"] = pymc_posteriors([hierarchical])
    if hard.is_dir():
        sample["posteriordb, hard"] = real_models(hard, _HARD_MODELS)
    return sample
