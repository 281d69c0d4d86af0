"""Bambi's names, and how its backend centres predictors."""

from typing import Any

ROW_DIM, GROUP_DIM, OFFSET = "__obs__", "__factor_dim", "_offset"


def centred_columns(model: Any) -> dict[str, dict[str, Any]]:
    """For each intercept of a built model's centred predictors, their values by coefficient."""
    found = {}
    for built in model.backend.distributional_components.values():
        if built.design_matrix_without_intercept is not None:
            terms = built.component.common_terms.values()
            found[_name(built.component.intercept_term)] = {_name(x): x.data for x in terms}
    return found


def _name(term: Any) -> str:
    return term.alias or term.name
