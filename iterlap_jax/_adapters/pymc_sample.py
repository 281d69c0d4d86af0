"""In place of `pm.sample` and of Bambi's `fit`."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from iterlap_jax._adapters.arviz import datasets_of, joined
from iterlap_jax._adapters.bambi import is_bambi
from iterlap_jax._adapters.pymc import fit_model, read_model
from iterlap_jax._checks import check_flag, check_integer
from iterlap_jax._fitting.method import Method
from iterlap_jax._running.fit import DEFAULT_METHOD
from iterlap_jax._running.inputs import read_options
from iterlap_jax._running.progress import showing

_USUAL_CHAINS = 4
_GROUPS, _LABELS = ("log_likelihood", "log_prior"), ("coords", "dims")


def sample_pymc(
    draws: int = 1000,
    *,
    model: Any = None,
    random_seed: Any = None,
    progressbar: bool | str = True,
    chains: int | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Any = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    quiet: bool = False,
    return_inferencedata: bool = True,
    omit_offsets: bool | None = None,
    include_response_params: bool | None = None,
    method: Method = DEFAULT_METHOD,
    latent: Iterable[str] | None = None,
    max_evaluations: int | None = None,
    **others: Any,
) -> Any:
    """What `pm.sample()` or a Bambi model's `fit()` would return, made by `fit_pymc`.

    The posterior's attributes hold `reliable`, the `verdict` in words, `log_evidence` and
    `log_evidence_error`. An unreliable fit also gives a warning.

    Args:
        draws: For each chain.
        model: A `pm.Model` or a `bambi.Model`. None means that of the enclosing `with` block.
        random_seed: An integer, a sequence of them or a NumPy generator. None is new each time.
        progressbar: Whether a long fit shows its progress in a terminal or a notebook.
        chains: The length of the chain axis; None means 4. It does not change the fit.
        var_names: The variables to keep, even offsets that Bambi would omit. None means all.
        initvals: Starting values by name or by variable, or a list of such dicts.
        idata_kwargs: `log_likelihood` and `log_prior`, each True or some names, add those groups.
            `coords` and `dims` are as in `to_arviz`.
        quiet: True is as `progressbar=False`.
        return_inferencedata: Must be True.
        omit_offsets: For Bambi; None means True.
        include_response_params: For Bambi; None means False.
        method: As in `fit`.
        latent: As in `fit_pymc`.
        max_evaluations: As in `fit`.
        **others: None is accepted.

    Raises:
        TypeError: Naming an argument that has no meaning here, such as `tune` or `target_accept`.
    """
    if not isinstance(draws, int | np.integer) and hasattr(draws, "build"):
        raise TypeError("the first argument is draws: write sample_pymc(model=model)")
    extras, of_bambi = dict(idata_kwargs or {}), (omit_offsets, include_response_params)
    refused = [*others, *(f"idata_kwargs[{x!r}]" for x in extras if x not in _GROUPS + _LABELS)]
    refused += [] if return_inferencedata else ["return_inferencedata=False"]
    for name, value in zip(("omit_offsets", "include_response_params"), of_bambi, strict=True):
        check_flag(name, value is None or value)
        refused += [] if value is None or is_bambi(model) else [f"{name} without a Bambi model"]
    if refused:
        raise TypeError(
            f"sample_pymc has no use for {', '.join(refused)}. It tunes itself, uses the cores "
            "that JAX has, and returns ArviZ data: remove what is named"
        )
    shape = (
        _USUAL_CHAINS if chains is None else check_integer("chains", chains, 1),
        check_integer("draws", draws, 1),
    )
    inner, conventions = read_model(model)
    wanted = {"posterior": var_names} | {x: extras[x] for x in _GROUPS if extras.get(x)}
    kept = {title: _names(title, given, inner) for title, given in wanted.items()}
    options = read_options(
        None, None if progressbar and not quiet else False, None, max_evaluations
    )
    fit_key, draw_key = _keys(random_seed)

    began = time.perf_counter()
    fit = fit_model(
        inner, conventions, options, fit_key, method, _starts(initvals), None, None, latent
    )
    coords, dims = (extras.get(name) or {} for name in _LABELS)
    with showing(options.progress, "Drawing"):
        datasets = datasets_of(draw_key, fit, *shape, coords, dims, kept, omit_offsets is False)
    if "sample_stats" not in datasets:
        # Programs count divergences. Without chains there are none.
        places = datasets["posterior"].coords.to_dataset()[["chain", "draw"]]
        diverging = ("chain", "draw"), np.zeros(shape, bool)
        datasets["sample_stats"] = places.assign(diverging=diverging)
    datasets["posterior"].attrs["sampling_time"] = time.perf_counter() - began
    data = joined(datasets)
    if include_response_params:
        model.predict(data)
    return data


def _names(title: str, given: Any, model: Any) -> list[str] | None:
    """Those of one group that are to be kept; None for all."""
    if given is None or given is True:
        return None
    of_group = {"log_likelihood": model.observed_RVs, "log_prior": model.free_RVs}
    known = [x.name for x in of_group.get(title, model.free_RVs + model.deterministics)]
    names = [given] if isinstance(given, str) else list(given)
    if not names:
        raise ValueError("var_names is empty: name a variable, or pass None for all")
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"the {title} has no variable {unknown[0]!r}; it has {known}")
    return names


def _keys(seed: Any) -> Any:
    """The words of two keys."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    try:
        return np.random.default_rng(seed).integers(2**32, size=(2, 2), dtype=np.uint32)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"random_seed must be None, integers from 0 up, or a NumPy generator; got {seed!r}"
        ) from error


def _starts(initvals: Any) -> list[dict[str, Any]]:
    given = initvals if isinstance(initvals, list | tuple) else [initvals]
    if not all(one is None or isinstance(one, Mapping) for one in given):
        raise TypeError(f"initvals must be a dict or a list of dicts, got {initvals!r}")
    return [{getattr(key, "name", key): x for key, x in one.items()} for one in given if one]
