"""A fit as ArviZ data."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._adapters.bambi import in_bambis_form, is_offset
from iterlap_jax._checks import check_flag, check_integer, check_key, key_data, require
from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._model.layout import Layout, named_leaves
from iterlap_jax._model.model_space import select_outputs
from iterlap_jax._model.program import Program
from iterlap_jax._numerics import sobol, threefry
from iterlap_jax._results.chains import Chains
from iterlap_jax._results.precision import in_own_precision
from iterlap_jax._results.record import NO_RECORD, Record
from iterlap_jax._results.result import Fit, check_single
from iterlap_jax._results.source import Held
from iterlap_jax._results.summary import verdict

# What a model derives is held in memory up to this many numbers a group.
_MAX_HELD_ENTRIES = 2**25
_USUAL_DRAWS = 1000
# Of a chain that never moves, ArviZ cannot measure the ESS.
_FEWEST_DRAWS = 16
_SAMPLE_DIMS, _MEMBER = ("chain", "draw"), "member"
_FIGURES_OF_MEMBERS = "reliable", "log_evidence", "log_evidence_error"

Group = dict[str, Any]


@in_own_precision
def to_arviz(
    key: Array,
    fit: Fit,
    num_draws: int | None = None,
    *,
    num_chains: int | None = None,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
    log_likelihood: bool = True,
    log_prior: bool = False,
) -> Any:
    """Draws as an `InferenceData` (ArviZ 0.23) or a `DataTree` (ArviZ 1).

    The posterior group keeps names and shapes, and has the evidence and the verdict as
    attributes. Where chains made the draws, these are the chains, and `sample_stats` has their
    divergences. Other draws that depend on each other stand together, as in a chain, so ArviZ's
    ESS is about what they are worth.

    The result of `fit_numpyro` or `fit_pymc` also brings its model's dims, coords, data and
    pointwise log likelihood. Beyond 2²⁵ numbers, that and the deterministics are computed only
    when they are read. That of a Bambi model has the form that its own `fit` gives.

    A batch gives only a posterior group, with the dimension `member`. Its
    coordinates are the labels, `reliable`, `log_evidence` and `log_evidence_error`.

    Args:
        key: A JAX key.
        fit: One fit, or a batch.
        num_draws: Draws per chain. None means all that chains made, or else 1,000. Chains are
            thinned to give fewer, and repeat each draw in its place to give more.
        num_chains: The length of the chain axis. None means that of the chains, or else 1.
        coords: Labels by dimension. A NumPyro plate that is labelled here is a dimension.
        dims: Dimensions by variable. Both take precedence over the model's.
        log_likelihood: False leaves that group out.
        log_prior: True adds a model's pointwise log prior, which `az.psense_summary` needs.
    """
    require("arviz", "arviz")
    wanted = {"log_likelihood": log_likelihood, "log_prior": log_prior}
    for name, flag in wanted.items():
        check_flag(name, flag)
    if (
        log_prior
        and isinstance(fit, Fit)
        and getattr(fit._as_single()._record, "terms", None) is None
    ):
        raise ValueError(
            "log_prior needs one fit of a NumPyro or PyMC model, with all of its sites drawn"
        )
    if isinstance(fit, Fit) and fit.status.ndim == 1:
        shape = _shape(num_chains, num_draws, (1, _USUAL_DRAWS))
        return joined({"posterior": _of_members(key, fit, shape, coords or {}, dims or {})})
    check_single(fit)
    groups = dict.fromkeys(["posterior", *(name for name, flag in wanted.items() if flag)])
    return joined(datasets_of(key, fit, num_chains, num_draws, coords or {}, dims or {}, groups))


@in_own_precision
def datasets_of(
    key: Array,
    fit: Fit,
    num_chains: int | None,
    num_draws: int | None,
    coords: Group,
    dims: Group,
    groups: dict[str, list[str] | None],
    keeps_offsets: bool = False,
) -> Group:
    """Those of one fit, by title. `groups` has the names to keep in each, or None for all."""
    fit = fit._as_single()
    record, layout = fit._record or NO_RECORD, fit._space.layout
    shape, draws, statistics = _draws(key, fit._showing(()), num_chains, num_draws)
    omits = bool(record.bambi_version) and not keeps_offsets

    def kept(title: str, names: Iterable[str]) -> list[str]:
        if (chosen := groups.get(title, [])) is not None:
            return [name for name in names if name in chosen]
        return [name for name in names if not (omits and is_offset(name))]

    def derived(program: Program | None, names: list[str]) -> Group:
        return _derived(program, names, layout, draws, shape) if program and names else {}

    names = kept("posterior", record.in_order(fit._space.shapes))
    fitted = {name: x.reshape(shape + x.shape[1:]) for name, x in named_leaves(draws).items()}
    derive = getattr(fit._space, "derive", None)
    posterior = fitted | derived(derive, kept("posterior", _outputs_of(derive)))
    terms = _outputs_of(record.terms)
    likelihoods = kept("log_likelihood", (x for x in terms if x not in record.unobserved))
    priors = kept("log_prior", (x for x in terms if x in record.unobserved))
    found = {
        "posterior": {name: posterior[name] for name in names},
        "log_likelihood": derived(record.terms, likelihoods),
        "log_prior": derived(record.terms, priors),
        "sample_stats": statistics,
        "observed_data": jax.tree.map(np.copy, record.observed),
        "constant_data": jax.tree.map(np.copy, record.constants),
    }
    datasets = {
        title: _dataset(title, group, record, coords, dims)
        for title, group in found.items()
        if group
    }
    if record.bambi_version:
        datasets = {
            title: in_bambis_form(
                own, list(record.coords) * (title == "posterior"), record.bambi_version
            )
            for title, own in datasets.items()
        }
    datasets["posterior"].attrs.update(
        inference_library="iterlap_jax",
        log_evidence=float(fit.log_evidence),
        log_evidence_error=float(fit.log_evidence_error),
        reliable=int(fit.reliable),
        verdict=verdict(fit, layout, fit._circumstances),
        drawn_by=fit.drawn_by,
    )
    return datasets


def joined(datasets: Group) -> Any:
    """The object that this release of ArviZ has for them."""
    arviz = require("arviz", "arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return require("xarray", "arviz").DataTree.from_dict(datasets)


def _shape(num_chains: int | None, num_draws: int | None, usual: Any) -> tuple[int, int]:
    return (
        usual[0] if num_chains is None else check_integer("num_chains", num_chains, 1),
        usual[1] if num_draws is None else check_integer("num_draws", num_draws, 1),
    )


def _of_members(key: Array, fits: Fit, shape: tuple[int, int], coords: Group, dims: Group) -> Any:
    """The posterior of a batch. Each member's verdict and evidence are coordinates."""
    size, record = math.prod(shape), fits._record or NO_RECORD
    draws = named_leaves(jax.tree.map(np.array, fits.sample(key, size)))
    keys = threefry.split(np.asarray(key_data(key)), len(fits))  # type: ignore[arg-type]
    are_independent = np.asarray(fits.reliable) & (fits.drawn_by == "mixture")
    for place in np.flatnonzero(~are_independent & ~is_failure(np.asarray(fits.status))):  # type: ignore[arg-type]
        own = named_leaves(_draws(keys[place], fits._at(place)._showing(draws), *shape)[1])
        for name, values in draws.items():
            values[place] = own[name]
    known = coords if record.dims_are_plates else None
    own = {
        name: [_MEMBER, *_dims_of(name, x.shape[2:], record, dims, known)]
        for name, x in draws.items()
    }
    group = {
        name: x.swapaxes(0, 1).reshape(*shape, len(x), *x.shape[2:]) for name, x in draws.items()
    }
    # NumPy would make a matrix of tuples, and text of numbers among text.
    is_plain = len(set(map(type, fits.labels))) == 1 and not isinstance(fits.labels[0], tuple)
    labels = list(fits.labels) if is_plain else np.fromiter(fits.labels, object)
    figures = {name: (_MEMBER, np.asarray(getattr(fits, name))) for name in _FIGURES_OF_MEMBERS}
    if taken := sorted(set(figures) & set(group)):
        raise ValueError(f"ArviZ cannot hold a batch with a variable named {taken[0]!r}: rename it")
    dataset = _dataset("posterior", group, record, coords | {_MEMBER: np.arange(len(fits))}, own)
    dataset = dataset.assign_coords({_MEMBER: coords.get(_MEMBER, labels)}).assign_coords(figures)
    return dataset.assign_attrs(
        inference_library="iterlap_jax", reliable=int(np.all(fits.reliable))
    )


def _draws(
    key: Array, fit: Fit, num_chains: int | None, num_draws: int | None
) -> tuple[tuple[int, int], Any, Group]:
    """The numbers of chains and of draws, the draws on one axis, and the sampler's statistics."""
    check_key(key)
    source = fit._source
    usual = source.log_densities.shape if isinstance(source, Chains) else (1, _USUAL_DRAWS)
    shape = _shape(num_chains, num_draws, usual)
    size = math.prod(shape)
    statistics: Group = {}
    with np.errstate(all="ignore"):
        if isinstance(source, Chains):
            points, statistics = source.in_order(*shape)
        elif isinstance(source, Held):
            seed = sobol.seed_from(jax.device_get(key_data(key)))
            points = jax.device_get(source).points_in_runs(seed, size)
        else:
            draws = jax.device_get(fit.sample(key, size))
            if fit.reliable:
                return shape, draws, {}
            places = np.arange(size) * min(size, _worth_of(fit)) // size
            return shape, jax.tree.map(lambda leaf: leaf[places], draws), {}
        return shape, jax.device_get(fit._space.present(points)), statistics  # type: ignore[arg-type]


def _worth_of(fit: Fit) -> int:
    """Give the number of exact draws whose means and sds would be as far off as a mixture's."""
    figures = jax.device_get(fit.diagnostics)
    worth = np.nanmin([figures.ess, figures.mean_error**-2, 0.5 * figures.sd_error**-2, np.inf])
    return int(np.clip(worth, _FEWEST_DRAWS, 2**31))


def _outputs_of(program: Program | None) -> list[str]:
    return [] if program is None else list(named_leaves(program.code.outputs))


def _derived(
    program: Program, names: list[str], layout: Layout, draws: Any, shape: tuple[int, ...]
) -> Group:
    """Outputs of a program at all draws, the smallest held and the rest computed when read."""
    from iterlap_jax._adapters.arviz_arrays import DerivedArray

    outputs = named_leaves(program.code.outputs)
    sizes = {name: math.prod(shape + outputs[name].shape) for name in names}
    held, total = [], 0
    for name in sorted(sizes, key=sizes.__getitem__):
        total += sizes[name]
        held += [name] if total <= _MAX_HELD_ENTRIES else []
    values = select_outputs(program, held, layout).map(draws) if held else {}
    return {
        name: values[name].reshape(shape + values[name].shape[1:])
        if name in held
        else DerivedArray(select_outputs(program, [name], layout), draws, shape)
        for name in sizes
    }


def _dataset(title: str, group: Group, record: Record, coords: Group, dims: Group) -> Any:
    from iterlap_jax._adapters.arviz_arrays import DerivedArray

    arviz, has_draws = require("arviz", "arviz"), not title.endswith("_data")
    # A program that was written for ArviZ's default names must find them.
    known = coords if record.dims_are_plates and title in ("posterior", "log_prior") else None
    own_dims = {
        name: _dims_of(name, values.shape[2 * has_draws :], record, dims, known)
        for name, values in group.items()
    }
    _check_names(group, own_dims, has_draws)
    lazy = {name: values for name, values in group.items() if isinstance(values, DerivedArray)}
    group = group | {name: np.broadcast_to(0.0, values.shape) for name, values in lazy.items()}
    argument = "default_dims" if arviz.__version__.startswith("0.") else "sample_dims"
    dataset = arviz.dict_to_dataset(
        {name: values for name, values in group.items() if values.ndim},
        coords=record.coords | coords,
        dims={name: axes for name, axes in own_dims.items() if axes},
        **({} if has_draws else {argument: []}),
    )
    for name, values in lazy.items():
        dataset[name] = values.as_variable(dataset[name].dims)
    # ArviZ 0.23 gives a scalar an axis. PyMC takes that for new data, and predicts from the prior.
    return dataset.assign({name: ((), value) for name, value in group.items() if not value.ndim})


def _check_names(group: Group, dims: dict[str, list[str]], has_draws: bool) -> None:
    """Raise for a variable that xarray would drop in silence, or cannot hold."""
    taken = {dim for axes in dims.values() for dim in axes} | set(_SAMPLE_DIMS)
    for name in group:
        # Data may well be the labels of their own dimension.
        if name in taken and has_draws:
            raise ValueError(
                f"ArviZ cannot hold a variable named {name!r}, since a dimension has that name. "
                "Rename one of them"
            )
        if "/" in name and not require("arviz", "arviz").__version__.startswith("0."):
            raise ValueError(f"ArviZ cannot hold a name with a slash: rename {name!r}")


def _dims_of(
    name: str, shape: tuple[int, ...], record: Record, given: Group, known: Group | None
) -> list[str]:
    """The user's dimensions, or else the model's. If some are `known`, only those."""
    if name in given:
        return list(given[name])[: len(shape) if name in record.observed else None]
    return [
        f"{name}_dim_{axis}"
        if dim is None or dim in _SAMPLE_DIMS or (known is not None and dim not in known)
        else dim
        for axis, dim in enumerate(record.dims_of(name, shape))
    ]
