"""An average over the study's subjects, in which each draw has its own imputed covariates."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr

from bayesms.errors import held_warnings
from bayesms.inference.posterior import Posterior
from bayesms.predict.rates import kept_draws


def over_imputations(
    posterior: Posterior, keywords: Mapping[str, Any], ask: Callable[..., xr.DataArray]
) -> xr.DataArray:
    """``ask(posterior, **keywords)``, with the `keywords` that all quantities share."""
    own_subjects = keywords.get("covariates") is None
    own_subjects &= isinstance(keywords.get("population"), Mapping | None)
    if not (posterior.is_pooled and own_subjects):
        return ask(posterior, **keywords)
    kept, parts = kept_draws(posterior, keywords.get("draws")), list[xr.DataArray]()
    numbers = posterior.imputation_numbers[kept]
    for number in np.unique(numbers).tolist():
        with held_warnings() if parts else nullcontext():  # the others warn as the first does
            own = posterior.given(number, kept[numbers == number])
            parts.append(ask(own, **{**keywords, "draws": None}))
    result = xr.concat(parts, "draw", join="override").assign_coords(draw=kept)
    if errors := [p.attrs["simulation_error"] for p in parts if "simulation_error" in p.attrs]:
        result.attrs["simulation_error"] = max(errors)
    result.attrs["average_over"] += "; with each draw's imputed covariates"
    return result
