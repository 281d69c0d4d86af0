"""Which parameters to integrate out: the user's names, or a guess from the model."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from iterlap_jax._model.layout import Layout

Names = tuple[str, ...]

_MIN_FIELD = 5
# A constrained site up to this size, beside a larger one, is taken for its scales or correlations.
_MAX_HYPERPARAMETERS = 16


class Guess(NamedTuple):
    """What a model suggests."""

    choices: tuple[Names, ...]  # The likeliest first.
    is_centred: bool  # Whether the prior of a chosen site depends on other sites.


def guess_latent(layout: Layout, constrained: Collection[str], dependent: Collection[str]) -> Guess:
    """Choose among sites, given which are constrained and whose priors depend on others."""
    sizes = layout.sizes
    largest = max(sizes.values())

    def is_field(name: str, size: int) -> bool:
        if name in dependent:
            return size >= 2
        is_scale = name in constrained and size <= _MAX_HYPERPARAMETERS and size < largest
        return size >= _MIN_FIELD and not is_scale

    fields = tuple(name for name, size in sizes.items() if is_field(name, size))
    # Scales that have one entry for each effect, as in a horseshoe prior, may do better outside.
    free = tuple(name for name in fields if name not in constrained)
    choices = tuple(choice for choice in dict.fromkeys([fields, free]) if choice)
    return Guess(choices, any(name in dependent for name in fields))


def read_latent(latent: Any, layout: Layout) -> Names:
    """The parameters that `latent` names. A key of the position stands for all under it."""
    given = [latent] if isinstance(latent, str) else latent
    given = list(given) if isinstance(given, Iterable) else None
    if given is None or not all(isinstance(name, str) for name in given):
        raise TypeError(f"latent must be None or a tuple of names, got {latent!r}")

    def under(key: str) -> list[str]:
        prefixes = f"{key}.", f"{key}["
        return [name for name in layout.names if name == key or name.startswith(prefixes)]

    for key in given:
        if not under(key):
            raise ValueError(
                f"latent holds {key!r}, but the parameters that are fitted are {list(layout.names)}"
            )
    chosen, sizes = {name for key in given for name in under(key)}, layout.sizes
    return tuple(name for name in layout.names if name in chosen and sizes[name])


def latent_mask(layout: Layout, names: Names) -> np.ndarray:
    """Whether each entry of the flat vector belongs to one of `names`."""
    return np.repeat([name in names for name in layout.names], list(layout.sizes.values()))
