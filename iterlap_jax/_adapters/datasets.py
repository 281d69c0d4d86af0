"""Read labelled data sets, and trace a model on them as few times as is exact.

Data sets of the same shapes share one trace, in which their numbers are arguments. Where that fails
or could change the result, as with pandas or by the rules of `sharing`, a data set is
traced alone and reaches the model as it was given.
"""

import collections
import dataclasses
import functools
import itertools
import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from iterlap_jax._adapters.family import Family, OtherParametersError
from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.sharing import can_share
from iterlap_jax._model.arguments import Call, as_array, map_named, trace_call
from iterlap_jax._model.audit import check_integers
from iterlap_jax._model.layout import is_list_of_numbers
from iterlap_jax._model.narrowing import in_jax_type
from iterlap_jax._model.outline import Outline
from iterlap_jax._model.program import jaxpr_of
from iterlap_jax._model.ragged import Sketch, padded_length
from iterlap_jax._unstable.control_flow import OPENERS


def read_datasets(datasets: Any) -> tuple[tuple[Any, ...] | None, list[Values]]:
    """The labels, if there are any, and the data sets. A list of numbers becomes an array."""
    if not isinstance(datasets, Mapping | Sequence) or isinstance(datasets, str):
        raise TypeError(
            f"datasets must be a list of dicts, or a dict of them by label; got "
            f"{type(datasets).__name__}"
        )
    labelled = dict(datasets if isinstance(datasets, Mapping) else enumerate(datasets))
    if not labelled:
        raise ValueError("datasets must hold at least one data set")
    first = next(iter(labelled))
    for label, dataset in labelled.items():
        if not isinstance(dataset, Mapping) or not all(isinstance(name, str) for name in dataset):
            raise TypeError(
                f"datasets[{label!r}] must be a dict of data by name, got {type(dataset).__name__}"
            )
        # A default such as `y=None` would quietly fit another model.
        for one, other in (label, first), (first, label):
            if lacking := labelled[other].keys() - labelled[one].keys():
                raise TypeError(
                    f"datasets[{one!r}] lacks {min(lacking)!r}, which datasets[{other!r}] has"
                )
    found = [{name: _as_given(own[name]) for name in labelled[first]} for own in labelled.values()]
    return tuple(labelled) if isinstance(datasets, Mapping) else None, found


def _as_given(value: Any) -> Any:
    if is_list_of_numbers(value) and all(np.shape(item) == np.shape(value[0]) for item in value):
        return np.array(value)
    return np.zeros(0) if isinstance(value, list) and not value else value


def leaves_of(dataset: Values) -> Values:
    """By the names that a `Call` gives them."""
    if all(type(value) in (np.ndarray, float, int, str) for value in dataset.values()):
        return {f"kwargs[{name!r}]": value for name, value in dataset.items()}
    found: Values = {}
    map_named(found.setdefault, "kwargs", dataset)
    return found


class Tracer:
    """Traces a model on each data set, with one trace for those that can share it.

    Args:
        family: The model.
        position: One at which the log density should be finite.
        datasets: By row of the batch.
        sound: The row of a data set that is known to suit the model.

    Attributes:
        errors: By row, what the model has raised.
    """

    def __init__(
        self, family: Family, position: Any, datasets: dict[int, Values], sound: int
    ) -> None:
        self._family, self._position, self._datasets = family, position, datasets
        self._leaves = {row: leaves_of(dataset) for row, dataset in datasets.items()}
        self.errors: dict[int, Exception] = {}
        self._opens_calls, self._forms = False, dict[Hashable, Any]()
        self._form, outline = self._traced_alone(sound)
        # JAX's own functions are traced quicker without their `jit`, but loops would be unrolled.
        self._opens_calls = {name for name, _ in outline.primitives}.isdisjoint(OPENERS)
        self._varying: set[str] = set()
        self._ragged: set[tuple[str, int]] = set()
        self._longest = 0
        for leaves in self._leaves.values():
            for name, leaf in leaves.items():
                usual = self._leaves[sound].get(name)
                self._varying |= {name} if leaf is not usual else set()
                pairs = zip(*(getattr(x, "shape", ()) for x in (leaf, usual)), strict=False)
                for axis, (own, other) in enumerate(pairs):
                    if own != other:
                        self._ragged.add((name, axis))
                        self._longest = max(self._longest, own, other)
        # An integer may be a size, which must be known.
        self._traces_integers = True
        self._traces_integers = self._shared_sketch([sound]) is not None

    def sketches(self) -> Iterator[Sketch]:
        """Of all data sets for which the model raises nothing. Padded lengths take turns."""
        alike, by_length = collections.defaultdict(list), collections.defaultdict(list)
        for row in self._datasets:
            key = self._key(row)
            alike[row if key is None else key].append(row)
        for rows in alike.values():
            by_length[tuple(self._longer(rows[0]).values())].append(rows)
        for rows in filter(None, itertools.chain(*itertools.zip_longest(*by_length.values()))):
            sketch = self._shared_sketch(rows)
            if sketch is not None:
                yield sketch
            for row in sorted(set(rows) - set(sketch.rows if sketch else ())):
                try:
                    form, outline = self._traced_alone(row)
                except Exception as error:
                    self.errors[row] = error
                    if isinstance(error, OtherParametersError):
                        return
                else:
                    yield self._sketch(outline, [row], [], form, {})

    def _longer(self, row: int) -> dict[tuple[str, int], int]:
        """The padded length of each axis that differs between members."""
        shapes = {name: getattr(leaf, "shape", ()) for name, leaf in self._leaves[row].items()}
        return {
            (name, axis): padded_length(shapes[name][axis], self._longest)
            for name, axis in sorted(self._ragged)
            if axis < len(shapes.get(name, ()))
        }

    def _arguments(self, row: int) -> dict[str, Any] | None:
        """The leaves that are traced. None if the model must see the values of some array."""
        found = {}
        for name, leaf in self._leaves[row].items():
            if name not in self._varying or isinstance(leaf, bool):
                continue
            if isinstance(leaf, numbers.Real):
                if self._traces_integers or not isinstance(leaf, numbers.Integral):
                    found[name] = leaf
            elif hasattr(leaf, "__array__"):
                if not (type(leaf) is np.ndarray or isinstance(leaf, jax.Array)):
                    return None
                if (array := as_array(leaf)) is None or not isinstance(array.dtype, np.dtype):
                    return None
                found[name] = array
        return found

    def _key(self, row: int) -> Hashable:
        if (traced := self._arguments(row)) is None:
            return None

        def kind(name: str, leaf: Any) -> Any:
            if name in traced:
                return np.shape(leaf), getattr(traced[name], "dtype", type(leaf))
            return (type(leaf), leaf) if isinstance(leaf, numbers.Number | str) else id(leaf)

        return tuple((name, kind(name, leaf)) for name, leaf in self._leaves[row].items())

    def _outline(self, form: Call, traced: dict[str, Any]) -> Outline:
        return Outline(*self._trace(form, traced))

    def _trace(self, form: Call, traced: dict[str, Any]) -> tuple[Any, Any]:
        def parts(position: Any, values: list[Any]) -> Any:
            own = dict(zip(traced, values, strict=True))
            kwargs = map_named(own.get, "kwargs", form.kwargs) if own else form.kwargs
            call = dataclasses.replace(form, kwargs=kwargs, converted=form.converted - set(own))
            return self._family.parts(call, position)

        with jax.disable_jit(self._opens_calls):
            return jaxpr_of(parts, self._position, list(traced.values()))

    def _shared_sketch(self, rows: list[int]) -> Sketch | None:
        """Of those `rows` whose numbers lose nothing as arguments. None if the trace fails."""
        arguments: list[Any] = list(map(self._arguments, rows))
        if arguments[0] is None:
            return None
        form = dataclasses.replace(self._form, kwargs=self._datasets[rows[0]])
        try:
            closed, types = self._trace(form, arguments[0])
        except Exception:
            return None
        inputs = [np.stack([np.asarray(own[name]) for own in arguments]) for name in arguments[0]]
        is_safe = can_share(closed, inputs, len(rows))
        if not is_safe.any():
            return None
        inputs = [in_jax_type(values[is_safe]) for values in inputs]
        shared = np.compress(is_safe, rows).tolist()
        return self._sketch(Outline(closed, types), shared, inputs, form, arguments[0])

    def _traced_alone(self, row: int) -> tuple[Call, Outline]:
        call = Call(self._family.function, (), self._datasets[row])

        def trace_form(form: Call) -> tuple[Call, Outline, list[Any]]:
            closed, types = self._trace(form, {})
            check_integers(closed, jax.tree.leaves(self._position), call.arrays)
            outline = Outline(closed, types)
            return form, outline, list(outline.constants.values())

        # With no value to compare, this refuses any conversion that loses digits.
        return trace_call(call, trace_form)[:2]

    def _sketch(
        self, outline: Outline, rows: list[int], inputs: Any, form: Call, traced: Values
    ) -> Sketch:
        longer, leaves = self._longer(rows[0]), self._leaves[rows[0]]
        counts = {leaves[name].shape[axis]: size for (name, axis), size in longer.items()}

        def pad(name: str, leaf: Any) -> Any:
            if isinstance(leaf, numbers.Integral) and name in self._varying:
                return counts.get(leaf, leaf)
            for (own, axis), size in longer.items():
                if own == name:
                    leaf = leaf.take(np.minimum(np.arange(size), leaf.shape[axis] - 1), axis=axis)
            return leaf

        whole: Outline | None = outline
        # Thousands of traces would hold gigabytes. A form that has come twice will come again.
        if (known := self._forms.setdefault(outline.form, outline.form)) is not outline.form:
            outline, whole = outline.lightened(known), None

        @functools.cache
        def trace_whole(is_padded: bool) -> Outline:
            if not (is_padded and longer):
                return whole or self._outline(form, traced)
            padded = dataclasses.replace(form, kwargs=map_named(pad, "kwargs", form.kwargs))
            return self._outline(padded, {name: pad(name, x) for name, x in traced.items()})

        return Sketch(outline, rows, inputs, (*longer.values(),), trace_whole)
