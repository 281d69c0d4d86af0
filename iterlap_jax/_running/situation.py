"""Which routes a plain call may take, from its options and sizes. With none, it is refused."""

from iterlap_jax._fitting.method import split_options
from iterlap_jax._fitting.nested.plan import least_cost
from iterlap_jax._model.ledger import cost_of_gradient
from iterlap_jax._results.result import Fit
from iterlap_jax._running import limits
from iterlap_jax._running.choice import Guess, Names
from iterlap_jax._running.inputs import Inputs
from iterlap_jax._running.routes import Situation, Step, Way


def assess(
    inputs: Inputs, chains: bool | None, latent: Names | Guess, warm_start: Fit | None
) -> Situation:
    """Raises at once if the model is past the limits of every route that is allowed."""
    layout, method, num_starts = inputs.space.layout, inputs.method, len(inputs.starts)
    if chains is None and not method._chooses_route:
        chains = False
    choices, wanted = _wishes(inputs, latent, warm_start)
    is_guess = isinstance(latent, Guess)
    allows_mixture = limits.suits_a_mixture(layout, method, num_starts) and (is_guess or not latent)
    suitable = [names for names in choices if limits.suits_nesting(layout, names)]

    # Where a smaller mixture would fit, chains must not quietly replace one that was tailored.
    insists = not choices and is_tailored(inputs) and layout.dim <= limits.MAX_DIM
    if not (allows_mixture or suitable) and (chains is False or insists):
        if choices:
            limits.check_nested_size(layout, choices[0], is_traced=False)
        limits.check_size(layout, method, num_starts)
    if not suitable and chains is not False:
        limits.check_chain_size(layout)
    return Situation(
        layout.dim,
        cost_of_gradient(inputs.density, layout.dim),
        chains,
        {names: least_cost(layout.dim - limits.count_latent(layout, names)) for names in suitable},
        allows_mixture,
        isinstance(latent, Guess) and latent.is_centred and bool(suitable),
        wanted,
    )


def _wishes(
    inputs: Inputs, latent: Names | Guess, warm_start: Fit | None
) -> tuple[tuple[Names, ...], Step | None]:
    """The choices of latent parameters, and the step that the user has asked for."""
    if not isinstance(latent, Guess) and latent:
        return (latent,), Step(Way.NESTED, latent)
    choices = latent.choices if isinstance(latent, Guess) else ()
    if warm_start is None or warm_start._by_chains:
        return choices, Step(Way.MIXTURE) if not choices and is_tailored(inputs) else None
    if isinstance(latent, Guess) and (names := warm_start.latent):
        return tuple(dict.fromkeys([names, *choices])), Step(Way.NESTED, names)
    return choices, Step(Way.MIXTURE)


def is_tailored(inputs: Inputs) -> bool:
    """Whether the user has said what mixture they want."""
    method = inputs.method
    if not method._chooses_route:
        return True
    usual = type(method)(num_scouts=method.num_scouts, diagnostic_draws=method.diagnostic_draws)
    return (method, inputs.options) != split_options(usual)
