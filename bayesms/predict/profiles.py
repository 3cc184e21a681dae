"""Covariate profiles, coded as the fit coded its data."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesms.data.formulas.design import level_codes
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.exposure import distinct_rows
from bayesms.predict.keywords import is_before
from bayesms.predict.trajectory import NewGroup, Trajectory, changes, instances
from bayesms.process.hazard import Hazard
from bayesms.process.priors import PriorBlock
from bayesms.specify.specification import Specification

UNKNOWN_GROUP = -1  # the effect is its sd times the profile's `latent` value
NEW_GROUP = -2  # the effect is drawn once per posterior draw


def random_effects(spec: Specification) -> list[tuple[PriorBlock, str]]:
    """Each random effect or slope with its grouping column."""
    return [(b, spec.model.grouping_of(b).column) for b in spec.model.with_role("groups")]


@dataclass(frozen=True, eq=False)
class Profiles:
    """Centred terms for every transition, in each phase between changes of a covariate."""

    known_from: float  # the first time of the trajectories
    breaks: Floats
    matrices: tuple[Floats, ...]  # per transition: (phase, term, profile)
    offsets: Floats  # (transition, phase, profile)
    levels: tuple[Ints, ...]  # per transition: (one of its `fixed_levels`, phase, profile)
    groups: Ints  # (random effect, profile)
    latent: Floats  # (random effect, profile)
    spent: Floats  # the time in the state at the start
    places: Floats  # (3 or 0, profile): in the life table
    partner: Ints | None = None  # of each phase, if an effect wanes: the other half of its step

    @classmethod
    def of(cls, spec: Specification, frame: pd.DataFrame) -> "Profiles":
        """Code a table. A random effect whose column is absent is marked `UNKNOWN_GROUP`."""
        paths, mortality = instances(frame, Trajectory, spec.model.columns), spec.model.mortality
        for name in (name for name in paths if mortality and name in mortality.columns):
            raise ArgumentError(
                f'The life table takes "{name}" at time 0, so it cannot be a Trajectory. Age and '
                "year advance by themselves."
            )
        breaks = changes(paths)
        phases = [during(frame, paths, time) for time in (-np.inf, *breaks)]
        designs = {hazard.design.formula: hazard.design for hazard in spec.hazards}
        raw = {
            text: [(own, design.code(own)) for own in phases] for text, design in designs.items()
        }
        coded = [
            [h.code(phase, coded=own) for phase, own in raw[h.design.formula]] for h in spec.hazards
        ]
        codes = [_group_codes(frame, column, v) for v, column in random_effects(spec)]
        groups = np.array(codes, dtype=np.int64).reshape(-1, len(frame))
        return cls(
            known_from=max((v.times[0] for own in paths.values() for v in own), default=-np.inf),
            breaks=breaks,
            matrices=tuple(np.array([matrix.T for matrix, _ in own]) for own in coded),
            offsets=np.array([[offset for _, offset in own] for own in coded]),
            levels=tuple(_levels(hazard, phases) for hazard in spec.hazards),
            groups=groups,
            latent=np.zeros(groups.shape),
            spent=np.zeros(len(frame)),
            places=mortality.places(frame) if mortality else np.empty((0, len(frame))),
        )

    def __len__(self) -> int:
        return self.offsets.shape[-1]

    def require_known(self, time: float, what: str, why: str = "") -> None:
        """Refuse a trajectory that begins after `time`, which `what` names."""
        if is_before(time, self.known_from):
            raise ArgumentError(
                f"A Trajectory begins at {self.known_from:g}, after {what} at {time:g}. {why}"
                f"Give its value from {what} on."
            )

    def take(self, chosen: Ints | slice) -> "Profiles":
        return replace(
            self,
            matrices=tuple(matrix[..., chosen] for matrix in self.matrices),
            offsets=self.offsets[..., chosen],
            levels=tuple(own[..., chosen] for own in self.levels),
            groups=self.groups[:, chosen],
            latent=self.latent[:, chosen],
            spent=self.spent[chosen],
            places=self.places[:, chosen],
        )

    def distinct(self) -> tuple["Profiles", Ints]:
        """The distinct profiles, and which of them each of these equals."""
        parts = (
            *self.matrices,
            self.offsets,
            *self.levels,
            self.groups,
            self.latent,
            self.spent,
            self.places,
        )
        stacked = np.vstack([np.reshape(part, (-1, len(self))) for part in parts])
        example, code = distinct_rows(np.asarray(stacked, dtype=float).T)
        return self.take(example), code

    def with_drawn_effects(self, rng: np.random.Generator) -> "Profiles":
        """Give each profile of an unknown group an effect of its own, to simulate a subject."""
        return replace(self, latent=rng.standard_normal(self.latent.shape))

    @property
    def unknown(self) -> Flags:
        """Marks the random effects that are averaged over."""
        return np.any(self.groups == UNKNOWN_GROUP, axis=1)

    def at_nodes(self, nodes: Floats) -> "Profiles":
        """Every profile at every node, nodes innermost."""
        if nodes.shape[1] == 1:
            return self
        repeated = self.take(np.repeat(np.arange(len(self)), nodes.shape[1]))
        return replace(repeated, latent=np.tile(nodes, len(self)))


def during(frame: pd.DataFrame, changing: Iterable[str], time: float) -> pd.DataFrame:
    phase = frame.copy(deep=False)
    for name in changing:
        phase[name] = [v._after(time) if isinstance(v, Trajectory) else v for v in frame[name]]
    return phase


def _levels(hazard: Hazard, phases: list[pd.DataFrame]) -> Ints:
    numbers = [[term.level_numbers(own) for own in phases] for term, _ in hazard.fixed_levels]
    return np.array(numbers, dtype=np.int64).reshape(len(numbers), len(phases), len(phases[0]))


def _group_codes(frame: pd.DataFrame, column: str, variable: PriorBlock) -> Ints:
    codes = np.full(len(frame), UNKNOWN_GROUP)
    if column in frame:
        values = frame[column]
        new = np.zeros(len(frame), dtype=bool)
        if values.dtype == object:
            new = np.array([isinstance(value, NewGroup) for value in values])
        codes[new] = NEW_GROUP
        codes[~new] = level_codes(column, values[~new], variable.labels)
    if variable.scale is None and (codes < 0).any():
        raise ArgumentError(
            f'The random effect of "{column}" has a prior in PyMC ({variable.codes[0]}), which '
            "says nothing of a new group, or of the average over new groups. Give a fitted group, "
            f'as in covariates={{"{column}": "{variable.labels[0]}"}}, or average over subjects.'
        )
    return codes
