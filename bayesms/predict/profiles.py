"""Covariate profiles, coded as the fit coded its data."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import ndtri, roots_hermitenorm

from bayesms.data.design import level_codes
from bayesms.hazards.specification import Specification
from bayesms.hazards.structure import Variable
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.exposure import distinct_rows
from bayesms.predict.trajectory import NewGroup, Trajectory

UNKNOWN_GROUP = -1  # the effect is its sd times the profile's `latent` value
NEW_GROUP = -2  # the effect is drawn once per posterior draw
_FEWEST_NODES = {1: 21, 2: 11, 3: 7}  # per random effect, in Gauss-Hermite quadrature
_WIDEST_GAP = 1.3  # between nodes, in the log hazard: a probability is then right to 0.001
_LARGE_SD = 1.5  # of all the effects on one hazard together
_LARGEST_SD = 20.0
_LEAST_WEIGHT = 1e-9
_QUASI_RANDOM_NODES = 512, 4096  # for small effects, and for large ones


def random_effects(spec: Specification) -> list[tuple[Variable, str]]:
    """Each random effect with its grouping column."""
    found = []
    for variable in (v for v in spec.variables if v.role == "groups"):
        _, k, slot = variable.uses[0]
        found.append((variable, spec.hazards[k].grouping_at(slot)))
    return found


@dataclass(frozen=True, eq=False)
class Profiles:
    """Centred terms for every transition, in each phase between changes of a covariate."""

    known_from: float  # the first time of the trajectories
    breaks: Floats
    matrices: tuple[Floats, ...]  # per transition: (phase, term, profile)
    offsets: Floats  # (transition, phase, profile)
    groups: Ints  # (random effect, profile)
    latent: Floats  # (random effect, profile)
    spent: Floats  # the time in the state at the start

    @classmethod
    def of(cls, spec: Specification, frame: pd.DataFrame) -> "Profiles":
        """Code a table. A random effect whose column is absent is marked `UNKNOWN_GROUP`."""
        paths = {
            name: [value for value in frame[name] if isinstance(value, Trajectory)]
            for name in spec.columns
            if name in frame and frame[name].dtype == object
        }
        times = [path.times for column in paths.values() for path in column]
        breaks = np.unique([time for own in times for time in own[1:]])
        changing = [name for name, column in paths.items() if column]
        phases = [_during(frame, changing, time) for time in (-np.inf, *breaks)]
        designs = {hazard.design.formula: hazard.design for hazard in spec.hazards}
        raw = {text: [design.code(phase) for phase in phases] for text, design in designs.items()}
        coded = [[h.completed(*each) for each in raw[h.design.formula]] for h in spec.hazards]
        codes = [_group_codes(frame, column, v) for v, column in random_effects(spec)]
        groups = np.array(codes, dtype=np.int64).reshape(-1, len(frame))
        return cls(
            known_from=max((own[0] for own in times), default=-np.inf),
            breaks=breaks.astype(float),
            matrices=tuple(np.array([matrix.T for matrix, _ in own]) for own in coded),
            offsets=np.array([[offset for _, offset in own] for own in coded]),
            groups=groups,
            latent=np.zeros(groups.shape),
            spent=np.zeros(len(frame)),
        )

    def __len__(self) -> int:
        return self.offsets.shape[-1]

    def take(self, chosen: Ints | slice) -> "Profiles":
        return replace(
            self,
            matrices=tuple(matrix[..., chosen] for matrix in self.matrices),
            offsets=self.offsets[..., chosen],
            groups=self.groups[:, chosen],
            latent=self.latent[:, chosen],
            spent=self.spent[chosen],
        )

    def distinct(self) -> tuple["Profiles", Ints]:
        """The distinct profiles, and which of them each of these equals."""
        parts = (*self.matrices, self.offsets, self.groups, self.latent, self.spent)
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

    def quadrature(self, largest_sd: Floats) -> tuple[Floats, Floats]:
        """Standard normal nodes (random effect, node) that average over the unknown effects."""
        sds = largest_sd[self.unknown]
        large = bool(np.linalg.norm(sds, axis=0).max() > _LARGE_SD)
        points, weights = _normal_nodes(tuple(sds.max(axis=1).tolist()), large)
        nodes = np.zeros((len(self.groups), len(weights)))
        nodes[self.unknown] = points
        return nodes, weights / weights.sum()

    def at_nodes(self, nodes: Floats) -> "Profiles":
        """Every profile at every node, nodes innermost."""
        if nodes.shape[1] == 1:
            return self
        repeated = self.take(np.repeat(np.arange(len(self)), nodes.shape[1]))
        return replace(repeated, latent=np.tile(nodes, len(self)))


@lru_cache(maxsize=16)
def _normal_nodes(sds: tuple[float, ...], large: bool) -> tuple[Floats, Floats]:
    """A larger effect needs closer nodes. Near 0, n Gauss-Hermite nodes are pi / sqrt(n) apart."""
    if not sds:
        return np.zeros((0, 1)), np.ones(1)
    needed = np.ceil((np.pi * np.minimum(sds, _LARGEST_SD) / _WIDEST_GAP) ** 2).astype(int)
    if len(sds) in _FEWEST_NODES:
        points, weights = np.zeros((0, 1)), np.ones(1)
        for count in np.maximum(needed, _FEWEST_NODES[len(sds)]):
            own, weight = roots_hermitenorm(count)
            points = np.vstack([points.repeat(count, axis=1), np.tile(own, len(weights))])
            weights = np.outer(weights, weight / weight.sum()).ravel()
            if needed.max() > _FEWEST_NODES[len(sds)]:
                points, weights = (x[..., weights > _LEAST_WEIGHT] for x in (points, weights))
        if len(weights) <= _QUASI_RANDOM_NODES[1]:
            return points, weights
    from scipy.stats import qmc  # slow to import

    count = _QUASI_RANDOM_NODES[large]
    half = ndtri(qmc.Sobol(len(sds), seed=0).random(count // 2)).T
    return np.hstack([half, -half]), np.ones(count)


def _during(frame: pd.DataFrame, changing: list[str], time: float) -> pd.DataFrame:
    phase = frame.copy(deep=False)
    for name in changing:
        phase[name] = [v._after(time) if isinstance(v, Trajectory) else v for v in frame[name]]
    return phase


def _group_codes(frame: pd.DataFrame, column: str, variable: Variable) -> Ints:
    codes = np.full(len(frame), UNKNOWN_GROUP)
    if column in frame:
        values = frame[column]
        new = np.zeros(len(frame), dtype=bool)
        if values.dtype == object:
            new = np.array([isinstance(value, NewGroup) for value in values])
        codes[new] = NEW_GROUP
        codes[~new] = level_codes(column, values[~new], variable.labels)
    return codes
