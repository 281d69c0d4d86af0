"""The result of every method."""

import dataclasses
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from iterlap_jax._checks import inside_transformation, is_traced
from iterlap_jax._diagnosis.status import Status
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.layout import named_leaves, on_one_line
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._results import positions, summary
from iterlap_jax._results.advice import Circumstances
from iterlap_jax._results.by_member import own_findings
from iterlap_jax._results.chains import Chains
from iterlap_jax._results.entries import Role, all_entries, entries_of, names_up_to
from iterlap_jax._results.estimates import as_dataframe, tabulate_members
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.membership import Membership
from iterlap_jax._results.mixture import GaussianMixture, from_rows, to_rows
from iterlap_jax._results.nested import NoMixture
from iterlap_jax._results.precision import DROPPED, X64_ADVICE, in_own_precision, lacks_x64
from iterlap_jax._results.privacy import own_members
from iterlap_jax._results.record import NO_RECORD, Record
from iterlap_jax._results.roster import RosterSpace
from iterlap_jax._results.table import rows_of, tabulate, usual_rows

_SUMMARY_DRAWS, _LARGE_SUMMARY_DRAWS = 4000, 1000
_MAX_BATCH_ROWS = 200


class UnreliableFitWarning(UserWarning):
    """A fit made outside any JAX transformation failed one of its checks."""


class Account(NamedTuple):
    """What a call says of its fit, beyond the findings."""

    method: Method
    tried: tuple[str, ...] = ()
    improper: tuple[str, ...] = ()
    record: Record | None = None
    circumstances: Circumstances = Circumstances()
    membership: Membership = Membership()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Findings):
    """Draws of a density, with its evidence, a Gaussian mixture and a verdict. It is a pytree.

    A batch of fits, from `fit_each`, `fit_batch` or `vmap`, has a leading axis on every array and
    on the results of its methods. `fit[label]` is one member, and so is `fit[i]` unless the labels
    are numbers. A list of labels, a slice or an array picks several.

    Attributes:
        mixture: The approximation, over the flat unconstrained vector. Unless it made the draws
            it is coarser than `sample`, and beyond 2,000 parameters there is none.
        log_evidence: A Monte Carlo estimate of log ∫ exp(logdensity). It is the only
            part of a fit with a derivative with respect to `args`.
        log_evidence_error: Its standard error.
        reliable: Whether the draws and the evidence can be used.
        status: Why the fit stopped, as the integer of a `Status`.
        diagnostics: The figures behind the verdict.
        history: Progress round by round.
        batch_index: The place of a member among the data sets that were given; otherwise 0.
    """

    _space: Space
    _method_name: str
    _improper: tuple[str, ...] = ()  # The parameters whose priors do not integrate to one.
    _needs_x64: bool = False  # See `precision`.
    _membership: Membership = Membership()
    _record: Record | None = None
    _tried: tuple[str, ...] = ()  # In words, the attempts that did not make the draws.
    _circumstances: Circumstances = Circumstances()
    _left_out: tuple[str, ...] = ()  # In words, what its file was saved without.

    @property
    def drawn_by(self) -> Any:
        """What makes the draws: "mixture", "nested" or "chains". A batch has an array of those."""
        names = self._source.drawn_by_each(self.status.shape)
        return names if self.status.ndim else str(names)

    @property
    def labels(self) -> tuple[Any, ...]:
        """Of a batch's members, in order: the keys of `fit_each`'s data sets, or else numbers."""
        if self.status.ndim != 1:
            raise AttributeError("only a batch of fits with one axis has labels")
        return tuple(self._membership.labels_at(np.asarray(self.batch_index)))

    @property
    def latent(self) -> tuple[str, ...]:
        """The names of the parameters that were integrated out."""
        return self._source.latent

    @property
    def outer(self) -> GaussianMixture:
        """The mixture over the other parameters' part of the flat unconstrained vector."""
        outer = self._source.fitted(self.mixture)
        # With everything integrated out, the fit had a stand-in for the outer parameters.
        if sum(self._space.layout.sizes[name] for name in self.latent) == self._space.layout.dim:
            rows = to_rows(outer)
            empty = rows.scale[..., :0, :0]
            return from_rows(rows._replace(mean=rows.mean[..., :0], scale=empty, whitener=empty))
        return outer

    @in_own_precision
    def sample(self, key: Array, num_samples: int) -> Any:
        """Draws in the user's structure and space, on a leading axis.

        Those of a mixture are independent. Those of chains come in random order, and repeat only
        once all have been given: more of them are worth no more than `diagnostics.ess`.
        """
        return self._space.draws_by(
            lambda space: self._source.sample(self.mixture, space, key, num_samples), key
        )

    @in_own_precision
    def log_prob(self, position: Any) -> Array:
        """The normalised log density of one position; -inf outside the constraints.

        A batch takes one position for all members, or one for each.
        """
        check_mixture(self, stacklevel=4)
        return positions.log_prob(self.mixture, self._space, self._one_per_member(position))

    @in_own_precision
    def constrain(self, points: ArrayLike) -> Any:
        """The positions of flat unconstrained `points[..., d]`, such as `mixture.means`."""
        layout, batch_shape = self._space.layout, self.status.shape
        points = jnp.asarray(points, layout.dtype)
        if (
            points.shape[-1:] != (layout.dim,)
            or points.shape[:-1][: len(batch_shape)] != batch_shape
        ):
            expected = ", ".join(map(str, (*batch_shape, "...", layout.dim)))
            raise ValueError(f"points must have shape ({expected}), got {points.shape}")
        return positions.constrain(self._space, points, num_batch_axes=len(batch_shape))

    @in_own_precision
    def unconstrain(self, position: Any) -> Array:
        """The flat unconstrained vector of one position; NaN outside the constraints."""
        leaves = self._one_per_member(position)
        return positions.unconstrain(self._space, leaves, num_batch_axes=self.status.ndim)

    def summary(self, names: Sequence[str] | None = None) -> str:
        """A table by parameter name and the verdict in words; for a batch, by label too.

        `names` picks parameters, whole (`"beta"`) or by entry (`"beta[Oslo]"`). None leads with the
        model's own, shortens what has a value for each observation, and leaves out offsets.
        """
        if not self._has_values():
            raise TypeError("summary() needs values: call it outside jit and vmap")
        return summary.Text(self._describe(None, names))

    @in_own_precision
    def to_dataframe(self, names: Sequence[str] | None = None) -> Any:
        """The figures of `summary` for pandas, for all entries or `names`, with each verdict."""
        if not self._has_values() or self.status.ndim > 1:
            raise TypeError("to_dataframe() needs one fit or one batch axis, outside jit and vmap")
        entries = all_entries(self._space.shapes) if names is None else entries_of(self, names)
        if self.status.ndim:
            return as_dataframe(self, entries)
        return as_dataframe(self._at(None), entries).droplevel("member")

    def __getitem__(self, index: Any) -> "Fit":
        if not self.status.ndim:
            raise TypeError("only a batch of fits can be indexed")
        if self._membership.labels is not None and not is_traced((self, index)):
            index = self._membership.position_of(index, np.asarray(self.batch_index))
        # JAX would clamp an index that is out of range.
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise IndexError(f"index {index} is out of range for {len(self)} fits")
        return self._at(index)

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError("only a batch of fits has a length")
        return len(self.status)

    def __iter__(self) -> Iterator["Fit"]:
        return map(self._at, range(len(self)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(own_members(self) if self._has_values() else self)

    def __bool__(self) -> bool:
        return True

    def _at(self, index: Any) -> "Fit":
        """By position."""
        if inside_transformation(self, index):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self)
        # JAX would compile each slice.
        index = jax.device_get(index)
        part = jax.tree.map(lambda leaf: np.asarray(np.asarray(leaf)[index]), self)
        part = dataclasses.replace(part, **{name: vars(self)[name] for name in DROPPED})
        return part._as_single()._placed()

    def _as_single(self) -> "Fit":
        """One member of a batch, as a single fit would be. Any other fit is itself."""
        if self.status.ndim or is_traced(self):
            return self
        found, tried = own_findings(self)
        own = {field.name: vars(found)[field.name] for field in dataclasses.fields(Findings)}
        with jax.enable_x64(self._needs_x64 or has_x64()):
            record, space = self._space.record_of_member(), self._space.of_member()
        if isinstance(self._space, RosterSpace) and self.status == Status.BAD_DATA:
            # It has the row of another member, whose data are none of its own.
            record, space = self._space.roster.record, self._space.without_members().of_member()
        errors = tuple(pair for pair in self._membership.errors if pair[0] == self.batch_index)
        own |= {"_space": space, "_record": record or self._record, "_tried": tried or self._tried}
        return dataclasses.replace(self, **own, _membership=Membership(None, errors))

    def _placed(self) -> "Fit":
        if self._needs_x64:
            return self
        dropped = {name: vars(self)[name] for name in DROPPED}
        return dataclasses.replace(jax.device_put(self), **dropped)

    def __repr__(self) -> str:
        if not self._has_values():
            return f"Fit({self._method_name}, log_evidence={self.log_evidence!r}, ...)"
        return self._describe(max_rows=30)

    @in_own_precision
    def _describe(self, max_rows: int | None, names: Sequence[str] | None = None) -> str:
        if self.status.ndim:
            text = self._describe_batch(max_rows, names)
        else:
            text = self._as_single()._describe_single(max_rows, names)
        if not self._left_out:
            return text
        note = on_one_line(f"Saved without {'; '.join(self._left_out)}.")
        return f"{text}\n{summary.wrap(note)}"

    def _describe_batch(self, max_rows: int | None, names: Sequence[str] | None) -> str:
        call = self._method_name, self._space.layout, self._circumstances, self._membership
        text = summary.describe_batch(self, *call)
        if self.status.ndim > 1 or max_rows == 0 or not len(self):
            return text
        entries = entries_of(
            self, names_up_to(self, Role.BY_OBSERVATION) if names is None else names
        )
        return f"{text}\n\n{tabulate_members(self, entries, max_rows or _MAX_BATCH_ROWS)}"

    def _describe_single(self, max_rows: int | None, names: Sequence[str] | None) -> str:
        # These are the words of key 0, which `jax.random.key` would have to compile.
        key: Any = np.zeros(2, np.uint32)
        size = _LARGE_SUMMARY_DRAWS if isinstance(self.mixture, NoMixture) else _SUMMARY_DRAWS
        if isinstance(self._source, Chains):
            size = self._source.log_densities.size
        layout, table = self._space.layout, ""
        shown = usual_rows(self) if names is None else rows_of(entries_of(self, names))
        if summary.has_estimates(self):
            # Choosing among the sites would compile their program again.
            fit = self if names is None else self._showing(shown)
            table = tabulate(fit._draws_by_name(key, size), shown, self._labels(), max_rows)
            if names is None and self._record and self._record.offsets:
                offsets = on_one_line(", ".join(self._record.offsets))
                table += f"\n{summary.wrap(f'Not shown unless named: {offsets}.')}"
        text = summary.describe(
            self, self._method_name, layout, self._improper, self._tried, self._circumstances, table
        )
        return "\n".join([text, *(error for _, error in self._membership.errors)])

    def _labels(self) -> dict[str, list[Any]]:
        """The model's labels, for each axis of all that a draw holds."""
        record = self._record or NO_RECORD
        return {name: record.labels_of(name, shape) for name, shape in self._space.shapes.items()}

    def _showing(self, names: Collection[str]) -> "Fit":
        """The fit whose draws hold no deterministic sites but `names`."""
        return dataclasses.replace(self, _space=self._space.showing(names))

    def _draws_by_name(self, key: Array, size: int) -> Iterator[dict[str, np.ndarray]]:
        """The draws of `sample`, in parts that are small however many parameters there are."""
        return map(named_leaves, self._source.chunks(self.mixture, self._space, key, size))

    def _has_values(self) -> bool:
        return isinstance(self.status, Array | np.ndarray) and not is_traced(self)

    def _one_per_member(self, position: Any) -> list[Any]:
        batch_shape, shapes = self.status.shape, self._space.layout.shapes
        leaves = self._space.read(position, "position", None)
        leading = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
        if leading not in ((), batch_shape):
            raise ValueError(
                f"position must be one position, got leading axes {leading}. Use jax.vmap for many"
            )
        if leading == batch_shape:
            return leaves
        return [jnp.broadcast_to(leaf, batch_shape + leaf.shape) for leaf in leaves]


# The record is no part of the pytree. As leaves, `vmap` would copy the data for every member, and
# fits of different numbers of rows could not be stacked. Nor could those that took other routes.
jax.tree_util.register_dataclass(
    Fit,
    data_fields=[*(field.name for field in dataclasses.fields(Findings)), "_space"],
    meta_fields=["_method_name", "_improper", "_needs_x64", "_membership"],
    drop_fields=list(DROPPED),
)


def whole_fit(findings: Findings, space: Space, account: Account) -> Fit:
    """The `Fit` of one run or of a batch, whose `space` then has its axes too."""
    return Fit(
        **vars(findings),
        _space=jax.device_put(space),
        _method_name=type(account.method).__name__,
        _improper=account.improper,
        _membership=account.membership,
        _record=account.record,
        _tried=account.tried,
        _circumstances=account.circumstances,
    )


def check_mixture(fit: Fit, stacklevel: int = 3) -> None:
    """Require a mixture, and warn if it is a poor one that the fit's verdict does not speak of."""
    if isinstance(fit.mixture, NoMixture):
        fit.mixture.refuse()
    if not is_traced(fit._source) and fit._source.has_poor_mixture():
        warnings.warn(
            "NOT RELIABLE: this uses the fit's mixture, which failed its checks (L1 error "
            f"{np.max(np.asarray(fit.diagnostics.l1_error)):.2f}). Chains made the draws: use "
            "fit.sample.",
            UnreliableFitWarning,
            stacklevel=stacklevel,
        )


def check_single(fit: Any, argument: str = "fit") -> None:
    """Require one fit, not a batch."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{argument} must be a result of il.fit, got {type(fit).__name__}")
    if fit.status.ndim:
        raise ValueError(
            f"{argument} must be one fit, got a batch of shape {fit.status.shape}. "
            "Index it, or use jax.vmap"
        )
    if lacks_x64(fit):
        raise ValueError(f"{argument} is in float64. To use it with JAX code, {X64_ADVICE}")
