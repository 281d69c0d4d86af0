"""The front door for one model and labelled data sets of any lengths."""

import contextlib
import dataclasses
import functools
import itertools
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._adapters.datasets import Tracer, leaves_of, read_datasets
from iterlap_jax._adapters.family import (
    Densities,
    Family,
    OtherParametersError,
    Reference,
    Wishes,
    check_signature,
)
from iterlap_jax._adapters.groups import prepare_groups
from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.numpyro_family import NumPyroFamily
from iterlap_jax._adapters.pymc_family import PyMCFamily
from iterlap_jax._adapters.pymc_model import float_type_of
from iterlap_jax._checks import check_integer, inside_transformation
from iterlap_jax._diagnosis.status import Status
from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.nested.plan import MAX_WHOLE_DIM
from iterlap_jax._model.arguments import Call
from iterlap_jax._model.density import generic_point
from iterlap_jax._model.layout import on_one_line
from iterlap_jax._model.ragged import merge
from iterlap_jax._numerics import threefry
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._results.membership import Membership
from iterlap_jax._results.precision import kept_in_float64, local_x64
from iterlap_jax._results.result import Account, Fit, whole_fit
from iterlap_jax._running import tiers
from iterlap_jax._running.batch import warn_of_failures
from iterlap_jax._running.fit import DEFAULT_METHOD, circumstances_of
from iterlap_jax._running.inputs import Inputs, Options, read_options
from iterlap_jax._running.meshes import outside_meshes
from iterlap_jax._running.progress import showing

_MAX_REFERENCES, _MAX_ERROR_LENGTH = 5, 300
_EARLY_TRACES = 12


def fit_each(
    model: Any,
    datasets: Sequence[Mapping[str, Any]] | Mapping[Any, Mapping[str, Any]],
    *,
    key: Array | None = None,
    method: Method = DEFAULT_METHOD,
    position: Any = None,
    starts: Any = None,
    constraints: Any = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    latent: Iterable[str] | None = None,
    chains: bool | None = None,
    max_evaluations: int | None = None,
) -> Fit:
    """Fit one model to each of many data sets, which may differ in length.

    A member's posterior and evidence are those of a single fit of its own data, and pass the same
    checks. One that fails, or whose data make the model raise, gets its own `status` and
    `reliable`. Devices and processes are used as in `fit_batch`.

    Args:
        model: A NumPyro model, a `pm.Model`, or a plain density `model(position, **dataset)`.
        datasets: A list of dicts, or a dict of them by label, all with the same names: the
            function's keyword arguments, or values for the model's `pm.Data`. A list of numbers
            reaches the model as a NumPy array.
        key: As in `fit`.
        method: As in `fit`.
        position: One start for all members. A plain density needs it.
        starts: More starts for all members.
        constraints: For a plain density, as in `fit`.
        progress: As in `fit`. The bar counts finished members.
        chunk_size: How many members are fitted together. None chooses by device and memory.
        latent: As in a single fit of this kind of model.
        chains: As in `fit`, for each member.
        max_evaluations: As in `fit`, for each member.

    Returns:
        A `Fit` with a leading axis. `fits[label]` is one member.

    Raises:
        TypeError, ValueError: Naming a member that lacks an argument, or whose parameters differ
            from another's in name or shape.

    Example:
        >>> import iterlap_jax as il
        >>> def logdensity(mean, y):
        ...     return -((y - mean) ** 2).sum() / 2
        >>> datasets = {"short": {"y": [1.0, 3.0]}, "long": {"y": [4.0, 5.0, 5.0, 6.0]}}
        >>> fits = il.fit_each(logdensity, datasets, position=0.0)
        >>> print(f"{fits['long'].mixture.mean()[0]:.2f}", fits.reliable.all())
        5.00 True
    """
    options = read_options(None, progress, chains, max_evaluations)
    if chunk_size is not None:
        check_integer("chunk_size", chunk_size, 1)
    labels, found = read_datasets(datasets)
    if inside_transformation(found, key, position, starts):
        raise TypeError("fit_each needs values. Under jit or vmap, use fit_batch or a single fit")
    wishes, shown = (
        Wishes(key, method, position, starts, constraints, latent),
        labels or range(len(found)),
    )
    family = _family_of(model, found, wishes)
    try:
        family.check_names(list(found[0]))
    except TypeError as error:
        raise TypeError(f"datasets[{shown[0]!r}] does not suit the model: {error}") from error
    needs_x64 = (
        isinstance(family, PyMCFamily) and float_type_of(model) == np.float64 and not has_x64()
    )
    with (
        showing(progress),
        outside_meshes(even_automatic=True),
        local_x64() if needs_x64 else contextlib.nullcontext(),
    ):
        fits = _fit_family(family, found, shown, wishes, options, chunk_size)
    fits = dataclasses.replace(
        fits, _membership=dataclasses.replace(fits._membership, labels=labels)
    )
    fits = kept_in_float64(fits) if needs_x64 else fits
    warn_of_failures(fits)
    return fits


def _family_of(model: Any, datasets: list[Values], wishes: Wishes) -> Family:
    # A PyMC model can exist only if PyMC has been imported.
    is_pymc = "pymc" in sys.modules and isinstance(model, sys.modules["pymc"].Model)
    if not (is_pymc or callable(model)):
        raise TypeError(
            f"model must be a NumPyro model, a pm.Model or a density, got {type(model)}"
        )
    if not is_pymc and wishes.position is not None and _takes_a_position(model, list(datasets[0])):
        return Densities(model)
    if wishes.constraints is not None:
        raise TypeError(
            "constraints are for a plain density, with its `position`. A model has its own"
        )
    return PyMCFamily(model, datasets) if is_pymc else NumPyroFamily(model)


def _takes_a_position(function: Any, names: list[str]) -> bool:
    """Whether the data alone leave an argument unfilled."""
    try:
        check_signature(function, 0, names)
    except TypeError:
        return True
    return False


def _fit_family(
    family: Family,
    given: list[Values],
    labels: Sequence[Any],
    wishes: Wishes,
    options: Options,
    chunk_size: int | None,
) -> Fit:
    share, datasets = tiers.own_share(len(given)), {}
    errors: dict[int, Exception] = {}
    for row, index in enumerate(share):
        try:
            datasets[row] = family.read(given[index])
        except ValueError as error:
            errors[row] = error
    labels = [labels[index] for index in share]
    sound, reference = _open(family, datasets, errors, labels, wishes)
    reference = reference._replace(inputs=jax.device_get(reference.inputs))
    options = options._replace(has_proper_priors=bool(reference.record) and not reference.improper)
    key_data: Any = threefry.split(reference.inputs.key_data, len(given))[share]
    job = tiers.Job([], key_data, reference.inputs, options, reference.latent)

    tracer = Tracer(family, _typical_position(reference.inputs), datasets, sound)
    coming = tracer.sketches()
    sketches = list(itertools.islice(coming, _EARLY_TRACES))
    # The first few mostly show the programs of all, which can compile while the rest are traced.
    if len(sketches) == _EARLY_TRACES and job.suits_lock_step:
        tiers.start_compiling(prepare_groups(merge(sketches), reference, len(share))[0], chunk_size)
    sketches += coming
    errors |= tracer.errors
    for row, raised in errors.items():
        if isinstance(raised, OtherParametersError):
            raise ValueError(
                f"All members must have the same parameters. Beside datasets[{labels[sound]!r}], "
                f"datasets[{labels[row]!r}] {raised}. Fit it apart"
            )
    groups, space = prepare_groups(merge(sketches), reference, len(share))
    job = job._replace(groups=groups)
    results: Any = tiers.nothing_yet(job, MAX_WHOLE_DIM)
    results.findings.batch_index[:], results.findings.status[list(errors)] = share, Status.BAD_DATA
    advance = tiers.counting(len(share))
    advance(len(errors))
    if job.suits_lock_step:
        tiers.run_in_lock_step(job, results, chunk_size, advance)
    tiers.run_rescaled(job, results, chunk_size, advance)
    tiers.run_alone(job, results, advance)
    if rows := sorted(datasets.keys() - errors.keys(), key=lambda row: _size_of(datasets[row])):
        # Each length would compile its own oracle. A member of middling size is mostly padded.
        row = rows[(len(rows) - 1) // 2]
        oracle_of = functools.partial(family.oracle, datasets[row])
        tiers.check_member(job, results, row, oracle_of, f"datasets[{labels[row]!r}]", chunk_size)
    texts = tuple((int(share[row]), _in_words(error)) for row, error in sorted(errors.items()))
    call = circumstances_of(reference.latent, options)
    account = Account(
        wishes.method, (), reference.improper, reference.record, call, Membership(None, texts)
    )
    return whole_fit(jax.device_put(results.finished()), space, account)


def _typical_position(inputs: Inputs) -> Any:
    """Give a position near the start, at which no term vanishes."""
    leaves = inputs.space.constrain_rows(generic_point(inputs.starts[0])[None])
    return inputs.space.layout.structure.unflatten([leaf[0] for leaf in leaves])


def _size_of(dataset: Values) -> int:
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in leaves_of(dataset).values())


def _open(
    family: Family,
    datasets: dict[int, Values],
    errors: dict[int, Any],
    labels: Sequence[Any],
    wishes: Wishes,
) -> tuple[int, Reference]:
    """The first member that the model accepts, of those with the most data and no NaN."""

    def rank(row: int) -> tuple[bool, int]:
        arrays = [x for x in leaves_of(datasets[row]).values() if isinstance(x, np.ndarray)]
        has_nan = any(x.dtype.kind == "f" and not np.isfinite(x).all() for x in arrays)
        return has_nan, -sum(x.size for x in arrays)

    rows, failures = sorted(datasets, key=rank), {}
    for row in rows[:: max(1, len(rows) // _MAX_REFERENCES)]:
        try:
            reference = family.open(Call(family.function, (), datasets[row]), wishes)
        except Exception as error:
            failures[row] = error
            continue
        if reference.record is None:
            return row, reference
        # Each member has its own data. Those of this one must not speak for all, or reach a file.
        shared = {x: own for x, own in reference.record.constants.items() if x not in datasets[row]}
        record = dataclasses.replace(reference.record, observed={}, constants=shared, terms=None)
        return row, reference._replace(record=record)
    row, failure = next(iter((failures or errors).items()))
    failure.add_note(
        f"This is for datasets[{labels[row]!r}]. No other that was tried suits the model either."
    )
    raise failure


def _in_words(error: Exception) -> str:
    return on_one_line(
        f"{type(error).__name__}: {' '.join(str(error).split())}"[:_MAX_ERROR_LENGTH]
    )
