"""`method="laplace"`: sample a second-order expansion of the likelihood, then correct it.

Only the coefficients are expanded (see `likelihood.expansion`), so the baselines and their
scales keep their exact, far from Gaussian, shape. Importance weights against the exact
likelihood correct the draws, and their Pareto k says whether that can be trusted.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bayesms.errors import ArgumentError, ModelError, suggest, warn
from bayesms.inference import diagnostics
from bayesms.inference.backends.interval_expansion import IntervalExpansion
from bayesms.inference.backends.likelihood_sums import InMemory, LikelihoodSums, Subjects
from bayesms.inference.backends.nuts import Draws
from bayesms.inference.backends.partitions import Partitions
from bayesms.inference.backends.whitening import WhitenedPart
from bayesms.inference.run_info import RunInfo
from bayesms.likelihood.exact_times import ExactTimes
from bayesms.likelihood.expansion import stand_ins
from bayesms.likelihood.interval_likelihood import IntervalLikelihood
from bayesms.likelihood.kernel_rows import common_cuts
from bayesms.numerics.arrays import Floats
from bayesms.numerics.likelihoods.density import Exposure, KernelLikelihood, total_cumulative_hazard
from bayesms.process.hazard import Hazard
from bayesms.specify.build import specify
from bayesms.specify.caveats import placement_doubts, resolution_note
from bayesms.specify.specification import Specification

_METHODS = ("nuts", "laplace", "pymc")
_MOST_EXPANSIONS = 25
_SETTLED = 0.05  # a step of the coefficients, in standard errors
_MOST_STAND_IN_VALUES = 20_000_000


class Expansion:
    def __init__(self, spec: Specification, sums: LikelihoodSums) -> None:
        spec.likelihood.require('method="laplace"')
        for hazard in spec.hazards:
            # Effects and strata that read one column share its cells.
            levels = {t.reads: len(set(t.level_labels)) for t, _ in hazard.level_slots}
            cells = np.prod(
                [max(len(hazard.duration_slots), 1), len(hazard.strata_cuts) + 1, *levels.values()],
                dtype=float,
            )
            size = cells * (len(common_cuts(hazard)) + 1) * (len(hazard.terms) + 1) ** 2
            if "id" in hazard.groups or size > _MOST_STAND_IN_VALUES:
                raise ModelError(
                    f'method="laplace" gains nothing for {hazard.name}, with random_effects= by '
                    'subject or with so many groups and terms. Use method="nuts".'
                )
        self.spec, self.sums = spec, sums
        self._stand_ins: dict[int, Exposure] = {}

    def parts(self) -> list[WhitenedPart]:
        """Expand around the mode: each pass over the data moves the point of expansion there."""
        hazards, totals = self.spec.hazards, dict(enumerate(self.sums.sum(Subjects.totals)))
        parts = [WhitenedPart(self.spec, own, totals) for own in self.spec.parts()]
        point = [np.zeros(hazard.size) for hazard in hazards]
        for _ in range(_MOST_EXPANSIONS):
            moments, largest = self.sums.sum(Subjects.moments, point), 0.0
            point = list(point)  # a worker may still hold the old list
            for part in parts:
                for k, first in part.first_slot.items():
                    self._stand_ins[k] = stand_ins(hazards[k], moments[k], point[k], first)
                events = np.concatenate([totals[k] for k in part.transitions])
                part.use(KernelLikelihood(events, [self._stand_ins[k] for k in part.transitions]))
                mode = part.slots(part.mode[None])[0]
                for k, first in part.first_slot.items():
                    step = mode[first : first + hazards[k].size] - point[k]
                    length = _length(hazards[k], step)
                    # The expansion holds only nearby, so a long step is shortened.
                    point[k] = point[k] + step / max(length, 1.0)
                    count = totals[k][hazards[k].baseline_slots].sum()
                    largest = max(largest, length * np.sqrt(count + 1))
            if largest < _SETTLED:
                break
        return parts

    def log_weights(self, parts: list[WhitenedPart], slots: list[Floats]) -> list[Floats]:
        """For each part's draws, the exact log likelihood less the expansion."""
        own = {
            k: values[:, first : first + self.spec.hazards[k].size]
            for part, values in zip(parts, slots, strict=True)
            for k, first in part.first_slot.items()
        }
        exact = self.sums.sum(Subjects.cumulative_hazards, [own[k] for k in sorted(own)])
        return [
            np.sum(
                [
                    total_cumulative_hazard(self._stand_ins[k], values) - exact[k]
                    for k in part.transitions
                ],
                0,
            )
            for part, values in zip(parts, slots, strict=True)
        ]


Approximation = Expansion | IntervalExpansion


def reweighted(
    approximation: Approximation, parts: list[WhitenedPart], results: list[Draws], run: RunInfo
) -> tuple[list[Draws], RunInfo]:
    """Resample each part's draws by their weights, and record the worst part's diagnostics."""
    slots = [p.slots(r.positions.reshape(-1, p.size)) for p, r in zip(parts, results, strict=True)]
    corrected, verdicts, rng = [], [], np.random.default_rng(run.seed)
    for result, logs in zip(results, approximation.log_weights(parts, slots), strict=True):
        weights, pareto_k = _smoothed(logs)
        corrected.append(_resampled(result, weights, rng))
        largest = float(weights.max() / weights.mean())
        verdicts.append(replace(run, pareto_k=pareto_k, largest_weight=largest))
    return corrected, max(verdicts, key=_severity)


def _length(hazard: Hazard, step: Floats) -> float:
    """How far a step of the slots moves any coefficients or slope, per spread of their terms."""
    slopes = (step[hazard.group_slots(t.title)] * hazard.spread[j] for t, j in hazard.slopes)
    lengths = np.linalg.norm(step[hazard.coefficient_slots] * hazard.spread, axis=1)
    return float(np.abs(np.concatenate([lengths, *slopes])).max())


def choose_likelihood(
    spec: Specification, run: RunInfo, partitions: Any = None, executor: Any = None
) -> tuple[Specification, RunInfo, Approximation | None]:
    """The approximation that the run asks for, if any, and the specification with its notes."""
    if (method := run.method) not in _METHODS:
        raise ArgumentError(f"method={method!r} is unknown. {suggest(method, _METHODS)}")
    if spec.model.codes:
        if method == "laplace" or partitions is not None:
            raise ModelError(
                f"A prior in PyMC ({spec.model.codes[0]}) is sampled through PyMC, so not with "
                'method="laplace" or partitions=. Leave those out, or use one of bayesms.priors.'
            )
        run = replace(run, method="pymc")
    if partitions is None:
        if executor is not None:
            raise ArgumentError("A fit's executor= reads partitions=. Give both, or neither.")
        if method == "laplace" and isinstance(spec.likelihood, IntervalLikelihood):
            return spec, run, IntervalExpansion(spec, spec.likelihood)
        exact = method != "laplace"
        return spec, run, None if exact else Expansion(spec, LikelihoodSums([InMemory(spec)]))
    spec.likelihood.require("partitions=")
    if method != "laplace":
        raise ArgumentError(
            'partitions= needs method="laplace": NUTS would read them at every step.'
        )
    study = Partitions.of(spec, partitions, executor)
    spec = specify(spec.data, spec.options, max(study.subjects / spec.data.n_subjects, 1.0))[0]
    if spec.likelihood.is_indirect:
        spec = _with_placed_times(spec)
    run = replace(run, subjects=study.subjects, partitions=len(study.files))
    return replace(spec, notes=(*study.notes, *spec.notes)), run, Expansion(spec, study.sums(spec))


def _with_placed_times(spec: Specification) -> Specification:
    """Partitions give sums, which the likelihood of coarse steps does not come down to."""
    own, data = spec.likelihood, spec.data
    old, new = (
        resolution_note(data, own.observed, own.recording, coarse) for coarse in (True, False)
    )
    for doubt in (doubts := placement_doubts(own.observed, own.recording, ["partitions="])):
        warn(doubt)
    notes = *new, *(note for note in spec.notes if note not in old), *doubts
    return replace(spec, likelihood=ExactTimes(data, own.columns, own.recording), notes=notes)


def _severity(run: RunInfo) -> tuple[bool, bool, float | None]:
    """Either the largest weight or Pareto k can condemn a part, so neither alone ranks them."""
    uneven = run.largest_weight > diagnostics.HARMLESS_WEIGHT
    worry = run.pareto_k if uneven else run.largest_weight
    return bool(diagnostics.approximation_problems(run)), uneven, worry


def _smoothed(logs: Floats) -> tuple[Floats, float]:
    """Pareto-smoothed weights, and k. Weights that are equal to rounding have k = 0."""
    from arviz_stats.base import array_stats  # slow to import

    possible = np.isfinite(logs)  # elsewhere the exact hazard overflowed
    if not possible.any():
        raise ModelError('The Laplace approximation fails for these data. Use method="nuts".')
    if not possible.all():
        weights = np.zeros(len(logs))
        weights[possible], pareto_k = _smoothed(logs[possible])
        return weights, pareto_k
    if np.ptp(logs) < 1e-4:
        return np.ones(len(logs)), 0.0
    # No tail can be fitted to few weights, or where a few outweigh all the others.
    with suppress(ValueError), np.errstate(all="ignore"):
        if len(logs) >= 30:
            # ArviZ takes log likelihoods to be left out, which are log weights with the other sign.
            smoothed, pareto_k = array_stats.psislw(-logs, r_eff=1.0, axis=-1)
            if np.isfinite(smoothed.max()) and np.isfinite(pareto_k):
                return np.exp(smoothed - smoothed.max()), float(pareto_k)
    return np.exp(logs - logs.max()), np.inf


def _resampled(result: Draws, weights: Floats, rng: np.random.Generator) -> Draws:
    """Systematic resampling within each chain keeps the order, so ESS and R-hat stay honest."""
    chains, draws, _ = result.positions.shape
    totals = np.cumsum(weights.reshape(chains, draws) + 1e-300, axis=1)
    marks = (np.arange(draws) + rng.random((chains, 1))) / draws * totals[:, -1:]
    chosen = np.array([np.searchsorted(*pair) for pair in zip(totals, marks, strict=True)])
    positions = np.take_along_axis(result.positions, chosen[:, :, None], axis=1)
    return replace(result, positions=positions, diagnostics={})
