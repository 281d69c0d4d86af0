"""PyMC's own log density, computed by Python without JAX, to judge the density that was fitted."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._adapters.model import Values
from iterlap_jax._adapters.pymc_backend import Variable
from iterlap_jax._model.discrete.summation import Summation
from iterlap_jax._model.model_space import move_intercepts
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.program import trace
from iterlap_jax._model.space import Space
from iterlap_jax._unstable.pytensor import in_python, without_compilers

# PyMC's two forms of one density agree to about this, unless the plain one has lost its digits.
_AGREEMENT = 0.01


class PyMCOracle(Oracle):
    """JAX gives only the values of the variables at a point, and the Jacobian.

    Args:
        space: That of the fit.
        summation: That of the model's discrete variables, if it has any.
        terms: PyMC's graph of each variable's log density, with the data in it.
        inputs: The inputs of those graphs, by name.
        terms_in_jax: Gives the same terms as they are fitted.
    """

    def __init__(
        self,
        space: Space,
        summation: Summation | None,
        terms: dict[str, Variable],
        inputs: dict[str, Variable],
        terms_in_jax: Callable[[Values], Values],
    ) -> None:
        def cases_at(point: Array) -> list[tuple[Values, Array]]:
            position, log_jacobian = space.constrain(point)
            position = move_intercepts(position, getattr(space, "centring", {}), 1)
            cases: Any = [({}, 0.0)] if summation is None else summation.cases(position)
            return [(position | values, offset + log_jacobian) for values, offset in cases]

        super().__init__(trace(cases_at, space.layout.origin))
        unread = () if summation is None else summation.unread
        self._terms = {name: term for name, term in terms.items() if name not in unread}
        self._inputs = inputs
        self._terms_in_jax = terms_in_jax
        self._function = functools.cache(
            functools.partial(in_python, list(inputs.values()), list(self._terms.values()))
        )

    def log_density(self, point: np.ndarray, is_stabilised: bool = False) -> float:
        cases = self._outputs(point)
        if not isinstance(cases, list):
            return np.nan
        totals = [sum(self._sums(x, is_stabilised).values()) + offset for x, offset in cases]
        return float(np.fmax.reduce(totals))

    def confirms(self, point: np.ndarray, value: float) -> bool:
        # PyMC's samplers rewrite a graph for stability first, which takes longer than a small fit.
        return abs(self.log_density(point, is_stabilised=True) - value) < _AGREEMENT

    def blame(self, point: np.ndarray) -> str:
        values = self._outputs(point)[0][0]
        own = self._sums(values, is_stabilised=True)
        ours = jax.device_get(trace(self._terms_in_jax, values).call_compiled(values))
        names = [repr(name) for name in own if not abs(ours[name].sum() - own[name]) < _AGREEMENT]
        return (
            f"The JAX form of an operation in {', '.join(names) or 'the model'} differs from "
            "PyMC's own. Write that term in another way, or use pm.sample."
        )

    def _sums(self, values: Values, is_stabilised: bool) -> dict[str, float]:
        arguments = [np.asarray(values[name], x.dtype) for name, x in self._inputs.items()]
        with without_compilers(), np.errstate(all="ignore"):
            try:
                terms: Any = self._function(is_stabilised)(*arguments)
            except Exception:
                # An assertion has failed, or an operation exists only in JAX.
                terms = [np.nan] * len(self._terms)
        return {name: float(np.sum(x)) for name, x in zip(self._terms, terms, strict=True)}
