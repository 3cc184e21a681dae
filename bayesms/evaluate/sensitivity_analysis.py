"""The same quantity under other cuts, priors and resolution."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.checks.statistics import score_tests
from bayesms.errors import ArgumentError, ModelError, listing, suggest, warn
from bayesms.evaluate import refitting
from bayesms.evaluate.model_variants import varied
from bayesms.inference.posterior import Posterior
from bayesms.inference.sampling import checked_seed
from bayesms.likelihood.observed import Rows, on_duration_clock
from bayesms.numerics.arrays import Floats
from bayesms.predict.posterior_summary import summarize
from bayesms.specify.cuts import MAX_PIECES
from bayesms.specify.specification import Specification
from bayesms.specify.tails import with_last_piece

AS_FITTED = "as fitted"


def sensitivity(
    posterior: Posterior,
    quantity: Callable[[Posterior], xr.DataArray],
    variations: Any,
    prob: float,
    seed: int | None,
    executor: Any,
    progress: bool,
) -> pd.DataFrame:
    refitting.require_refittable(posterior, "Refitting")
    spec, seed = posterior.spec, checked_seed(seed)
    # A mistake in the quantity or a variation must show before anything is sampled.
    tables = {AS_FITTED: summarize(quantity(posterior), prob)}
    specs = _standard(spec) if variations is None else _given(spec, variations)
    for name, refit in refitting.refits(posterior, specs, seed, executor, progress):
        tables[name] = summarize(quantity(refit), prob)
    return with_shifts(tables, ["variation"])


def with_shifts(tables: Mapping[str, pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """One result under each refit, with the median's `shift` in sds of the fit's posterior."""
    fitted = tables[AS_FITTED]
    unit = fitted["sd"].where(fitted["sd"] > 1e-12 * fitted["median"].abs())
    for table in tables.values():
        table["shift"] = (table["median"] - fitted["median"]) / unit
    return pd.concat(tables, names=names)


def _given(spec: Specification, variations: Any) -> dict[str, Specification]:
    valid = isinstance(variations, Mapping) and variations and AS_FITTED not in variations
    if not valid or not all(isinstance(changes, Mapping) for changes in variations.values()):
        raise ArgumentError(
            'variations= holds arguments of Model by name, as in {"five pieces": {"cuts": 5}}. '
            f'The name "{AS_FITTED}" is taken.'
        )
    specs = {}
    for name, changes in variations.items():
        for key in changes.keys() - vars(spec.options).keys():
            raise ArgumentError(
                f'The variation "{name}" sets "{key}", which Model does not take. '
                f"{suggest(key, vars(spec.options))}"
            )
        try:
            specs[name], caveats = varied(spec, changes)
        except ModelError as error:
            raise ModelError(f'In the variation "{name}": {error}') from None
        for caveat in (caveat for caveat in caveats if caveat not in spec.notes):
            warn(f'In the variation "{name}": {caveat}')
    return specs


def _standard(spec: Specification) -> dict[str, Specification]:
    specs = {}
    if any(len(hazard.cuts) or len(hazard.duration_cuts) for hazard in spec.hazards):
        specs["fewer pieces"] = _recut(spec, lambda cuts, _: cuts[1::2])
    specs["more pieces"] = _recut(
        spec, lambda cuts, rows: _finer(cuts, rows, spec.likelihood.resolution)
    )
    if spec.likelihood.resolution is not None:
        specs |= _given(spec, {"exact times": {"resolution": None, "rounding": None}})
    if codes := spec.model.codes:
        warn(
            "The tighter and wider priors leave those in PyMC as they are "
            f"({listing(codes, 3, False)}). Vary them with variations=."
        )
    for name, factor in (("tighter priors", 0.5), ("wider priors", 2.0)):
        specs[name] = spec.with_blocks(block.widened(factor) for block in spec.model.blocks)
    return specs


def _recut(spec: Specification, change: Callable[[Floats, Rows], Floats]) -> Specification:
    """The same change to the cuts of every baseline, on each of its clocks."""
    cuts = {}
    for k, hazard in ((k, h) for k, h in enumerate(spec.hazards) if h.reference is None):
        rows = spec.rows(k)
        tail = spec.options.each("tail", spec.data.transitions)[hazard.name]
        cuts[hazard.name] = {"cuts": with_last_piece(change(hazard.cuts, rows), tail)}
        if hazard.clock == "both":
            durations = on_duration_clock(rows, spec.observed)
            cuts[hazard.name]["duration_cuts"] = change(hazard.duration_cuts, durations)
    return varied(spec, {}, {h.name: cuts[h.reference or h.name] for h in spec.hazards})[0]


def _finer(cuts: Floats, rows: Rows, resolution: float | None) -> Floats:
    """The cuts, and one more at the median event of each piece."""
    if not rows.event.any():
        return cuts
    events = score_tests.event_times(rows, resolution)
    medians = pd.Series(events.times).groupby(np.searchsorted(cuts, events.times)).median()
    added = events.tidied(medians.to_numpy())
    known = np.isclose(added[:, None], cuts, rtol=1e-9, atol=0).any(axis=1)
    return np.union1d(cuts, added[~known][: MAX_PIECES - 1 - len(cuts)])
