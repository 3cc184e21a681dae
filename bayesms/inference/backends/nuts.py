"""Sample one independent part of a model, and again more carefully if that goes badly."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesms.inference.backends.nutpie_interface import run_nutpie
from bayesms.inference.backends.whitening import WhitenedPart
from bayesms.inference.diagnostics import HIGHEST_R_HAT, diagnose, lowest_bfmi
from bayesms.inference.run_info import RunInfo
from bayesms.numerics.arrays import Floats
from bayesms.numerics.compiled import available_cores

# Few events give a log hazard a steep wall on one side, which needs smaller steps.
_TARGET_ACCEPTANCE = (0.85, 0.95, 0.99, 0.998)
# With the many coordinates of smoothed strata, such small steps double the cost of a draw. Those
# are nearly normal, through their events or their walks, so a rate that suits that is tried first.
_BOLD_ACCEPTANCE, _MANY_COORDINATES = 0.68, 100
_MOST_THINNING = 6
_WANTED_EFFICIENCY = 0.275, 0.1375  # bulk and tail ESS per draw: 1,100 and 550 of the default 4,000
_LEAST_EFFICIENCY = 0.11, 0.11  # where moves are inferred, and a gradient costs far more
_FEWEST_TO_REFINE = 2000  # with fewer draws, R-hat passes 1.01 by chance
Report = Callable[[float], None]  # is told the share that is done


@dataclass(frozen=True, eq=False)
class Draws:
    positions: Floats  # (chain, draw, coordinate)
    statistics: dict[str, Any]
    run: RunInfo
    bfmi: float
    diagnostics: dict[str, Floats] = field(default_factory=dict)


def sample_part(
    part: WhitenedPart, run: RunInfo, rng: np.random.Generator, report: Report, refine: bool
) -> Draws:
    """Divergences raise the target acceptance, and poor mixing lengthens the run."""
    targets = _targets(part) if run.target_accept is None else [run.target_accept]
    refine = refine and run.draws * run.chains >= _FEWEST_TO_REFINE
    thin = 1
    while True:
        result = _attempt(part, replace(run, target_accept=targets[0], thin=thin), rng, report)
        if result.statistics["diverging"].any() and len(targets) > 1:
            targets.pop(0)
        elif refine and thin < _MOST_THINNING and (lacking := _shortfall(part, result)) > 1:
            # An ESS is noisy, and a third run costs more than a second that is too long.
            thin = min(math.ceil(1.75 * lacking) * thin, _MOST_THINNING)
        else:
            return result


def _targets(part: WhitenedPart) -> list[float]:
    cells = sum(block.size for block in part.blocks if block.role == "strata" and block.scale)
    if _MANY_COORDINATES <= part.size <= 2 * cells and not part._is_indirect:
        return [_BOLD_ACCEPTANCE, *_TARGET_ACCEPTANCE]
    return list(_TARGET_ACCEPTANCE)


def _attempt(part: WhitenedPart, run: RunInfo, rng: np.random.Generator, report: Report) -> Draws:
    width = np.where(np.arange(part.size) < part.scales, 0.5, 1.5)
    centre = part.mode.copy()
    centre[: part.scales][part.scale_floor > 0] = 0  # the sampler moves these scales stretched
    total = run.chains * (run.tune + run.draws * run.thin)
    positions, statistics, fell_back = run_nutpie(
        part.buffer,
        part.size,
        lambda seed: centre + np.random.default_rng(seed).uniform(-width, width),
        lambda done: report(min(done / total, 1.0)),
        seed=int(rng.integers(1, 2**62)),
        draws=run.draws * run.thin,
        chains=run.chains,
        tune=run.tune,
        cores=min(run.chains, available_cores()),
        target_accept=run.target_accept,
    )
    # A flag raised by a dropped draw passes to the kept one.
    kept = {
        name: values.reshape(run.chains, -1, run.thin).any(-1)
        if values.dtype == bool
        else values[:, :: run.thin]
        for name, values in statistics.items()
    }
    # Thinning would flatter the BFMI.
    bfmi = lowest_bfmi(statistics["energy"])
    return Draws(positions[:, :: run.thin], kept, replace(run, fell_back=fell_back), bfmi)


def _shortfall(part: WhitenedPart, result: Draws) -> float:
    """About how many times longer the run should have been. At most 1 if it mixed well."""
    chains, draws, _ = result.positions.shape
    for name, values in part.values(result.positions.reshape(-1, part.size)).items():
        result.diagnostics[name] = diagnose(values.reshape(chains, draws, -1))
    r_hat, bulk, tail = np.vstack(list(result.diagnostics.values())).T
    wanted = np.multiply(
        _LEAST_EFFICIENCY if part._is_indirect else _WANTED_EFFICIENCY, chains * draws
    )
    ratios = (r_hat - 1) / (HIGHEST_R_HAT - 1), wanted[0] / bulk, wanted[1] / tail
    return float(np.minimum(np.nan_to_num(ratios, nan=np.inf), _MOST_THINNING).max())
