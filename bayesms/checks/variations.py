"""The same quantity under other cuts, priors and resolution."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.checks import scores, tasks
from bayesms.checks.study import on_grid
from bayesms.errors import ArgumentError, ModelError, suggest, warn
from bayesms.hazards.build import specify
from bayesms.hazards.cuts import MAX_PIECES
from bayesms.hazards.specification import Specification
from bayesms.hazards.structure import Variable
from bayesms.inference.posterior import Posterior
from bayesms.inference.sampling import checked_seed
from bayesms.predict.summary import summarize

_AS_FITTED = "as fitted"


def sensitivity(
    posterior: Posterior,
    quantity: Callable[[Posterior], xr.DataArray],
    variations: Any,
    prob: float,
    seed: int | None,
    executor: Any,
    progress: bool,
) -> pd.DataFrame:
    tasks.require_refittable(posterior, "Refitting")
    spec, seed = posterior.spec, checked_seed(seed)
    # A mistake in the quantity or a variation must show before anything is sampled.
    tables = {_AS_FITTED: summarize(quantity(posterior), prob)}
    specs = _standard(spec) if variations is None else _given(spec, variations)
    jobs = [
        (own, posterior.settings, tasks.task_seed(seed, i)) for i, own in enumerate(specs.values())
    ]
    refits, unsound = tasks.run_tasks(tasks.refit, jobs, executor, "Refitting", progress), []
    for name, refit in zip(specs, refits, strict=True):
        tables[name] = summarize(quantity(refit), prob)
        unsound += [f'"{name}"'] * (not tasks.is_sound(refit))
    tasks.warn_of_unsound(unsound)
    fitted = tables[_AS_FITTED]
    unit = fitted["sd"].where(fitted["sd"] > 1e-12 * fitted["median"].abs())
    for table in tables.values():
        table["shift"] = (table["median"] - fitted["median"]) / unit
    return pd.concat(tables, names=["variation"])


def _given(spec: Specification, variations: Any) -> dict[str, Specification]:
    valid = isinstance(variations, Mapping) and variations and _AS_FITTED not in variations
    if not valid or not all(isinstance(changes, Mapping) for changes in variations.values()):
        raise ArgumentError(
            'variations= holds arguments of Model by name, as in {"five pieces": {"cuts": 5}}. '
            f'The name "{_AS_FITTED}" is taken.'
        )
    specs = {}
    for name, changes in variations.items():
        for key in (key for key in changes if key not in spec.options):
            raise ArgumentError(
                f'The variation "{name}" sets "{key}", which Model does not take. '
                f"{suggest(key, spec.options)}"
            )
        try:
            specs[name], caveats = specify(spec.data, {**spec.options, **changes})
        except ModelError as error:
            raise ModelError(f'In the variation "{name}": {error}') from None
        for caveat in (caveat for caveat in caveats if caveat not in spec.notes):
            warn(f'In the variation "{name}": {caveat}')
    return specs


def _standard(spec: Specification) -> dict[str, Specification]:
    own = [(k, hazard) for k, hazard in enumerate(spec.hazards) if hazard.reference is None]
    changes: dict[str, dict[str, Any]] = {}
    if any(len(hazard.cuts) for _, hazard in own):
        changes["fewer pieces"] = {"cuts": {h.name: h.cuts[1::2].tolist() for _, h in own}}
    changes["more pieces"] = {"cuts": {h.name: _finer(spec, k) for k, h in own}}
    if spec.resolution is not None:
        changes["exact times"] = {"resolution": None}
    specs = _given(spec, changes)
    for name, factor in (("tighter priors", 0.5), ("wider priors", 2.0)):
        specs[name] = replace(spec, variables=tuple(_scaled(v, factor) for v in spec.variables))
    return specs


def _finer(spec: Specification, k: int) -> list[float]:
    """The cuts, and one more at the median event of each piece."""
    hazard, rows = spec.hazards[k], spec.rows(k)
    times = pd.Series(rows.exit[rows.event])
    added = times.groupby(np.searchsorted(hazard.cuts, times)).median().to_numpy()
    if spec.resolution is not None:
        shift = scores.event_times(rows, spec.resolution).grid_shift if len(times) else 0.0
        added = on_grid(added + shift, spec.resolution) - shift
    known = np.isclose(added[:, None], hazard.cuts, rtol=1e-9, atol=0).any(axis=1)
    added = added[~known & (added < rows.exit.max(initial=0))]
    return np.union1d(hazard.cuts, added[: MAX_PIECES - 1 - len(hazard.cuts)]).tolist()


def _scaled(variable: Variable, factor: float) -> Variable:
    # The level of a second baseline is pinned, not believed.
    sd = variable.sd * (1.0 if variable.role == "duration" else factor)
    return replace(variable, sd=sd, scale_sd=variable.scale_sd * factor)
