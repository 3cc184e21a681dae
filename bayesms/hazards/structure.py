"""The one definition of the hazards, frozen: cuts, coding, parameters and priors.

A transition's log hazard is a sum of *slots*: its baseline's piece, its duration's piece,
coefficients times terms, and random effects. A `Variable` is a parameter vector with a prior,
and says which slots it fills. Sharing is then one element that fills several slots.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.linalg import helmert, solve_triangular

from bayesms.data.design import Design
from bayesms.errors import ModelError
from bayesms.numerics.arrays import Floats, Ints

ENTRY_TIME = "entry_time"
Clock = Literal["forward", "reset", "both"]
Role = Literal["baseline", "duration", "coefficient", "groups"]
Form = Literal["normal", "flat", "walk", "exchangeable", "horseshoe", "groups"]


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Hazard:
    """One transition. `cuts` and `effect_cuts` are durations if the clock is "reset"."""

    name: str
    source: int
    target: int
    clock: Clock
    design: Design
    entry_time: bool = False
    reference: str | None = None  # the transition to whose baseline this one is proportional
    cuts: Floats = field(default_factory=_nothing)
    duration_cuts: Floats = field(default_factory=_nothing)  # of the second baseline of "both"
    effect_cuts: Floats = field(default_factory=_nothing)
    centre: Floats = field(default_factory=_nothing)  # of each term, and last of the offset
    spread: Floats = field(default_factory=_nothing)  # each term's sd, or its one step
    groups: Mapping[str, list[str]] = field(default_factory=dict)  # levels, by grouping column

    @property
    def _own_terms(self) -> tuple[str, ...]:
        ratio = () if self.reference is None else (f"vs {self.reference}",)
        return (ENTRY_TIME,) * self.entry_time + ratio

    @property
    def terms(self) -> tuple[str, ...]:
        return self.design.terms + self._own_terms

    @property
    def origins(self) -> tuple[str, ...]:
        return self.design.origins + self._own_terms

    @property
    def is_markov(self) -> bool:
        return self.clock == "forward" and not self.entry_time

    @property
    def baseline_slots(self) -> Ints:
        return np.arange(len(self.cuts) + 1)

    @property
    def duration_slots(self) -> Ints:
        pieces = len(self.duration_cuts) + 1 if self.clock == "both" else 0
        return len(self.baseline_slots) + np.arange(pieces)

    @property
    def coefficient_slots(self) -> Ints:
        """(epoch, term), where an epoch is a piece of `effect_cuts`."""
        shape = len(self.effect_cuts) + 1, len(self.terms)
        first = len(self.baseline_slots) + len(self.duration_slots)
        return first + np.arange(shape[0] * shape[1]).reshape(shape)

    @property
    def size(self) -> int:
        fixed = self.baseline_slots.size + self.duration_slots.size + self.coefficient_slots.size
        return fixed + sum(map(len, self.groups.values()))

    def group_slots(self, column: str) -> Ints:
        later = list(self.groups)[list(self.groups).index(column) :]
        first = self.size - sum(len(self.groups[name]) for name in later)
        return first + np.arange(len(self.groups[column]))

    def grouping_at(self, first_slot: int) -> str:
        """The column of the random effect whose slots begin there."""
        return next(name for name in self.groups if self.group_slots(name)[0] == first_slot)

    def code(self, frame: pd.DataFrame, began: Floats | None = None) -> tuple[Floats, Floats]:
        """The centred terms (row, term) and offset. Entry time defaults to its centre."""
        return self.completed(*self.design.code(frame), began)

    def completed(
        self, matrix: Floats, offset: Floats, began: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """As `code`, from the coding of the formula, which transitions may have in common."""
        centre = self.centre if len(self.centre) else np.zeros(len(self.terms) + 1)
        own = np.ones((len(matrix), len(self._own_terms)))
        if self.entry_time:
            own[:, 0] = centre[matrix.shape[1]] if began is None else began
        terms = np.hstack([matrix, own]) if self._own_terms else matrix
        return terms - centre[:-1], offset - centre[-1]


@dataclass(frozen=True, eq=False)
class Variable:
    """A vector of parameters, its prior, and the slots that it fills.

    Forms of prior, with s the variable's scale, half-normal(`scale_sd`):

    - normal, flat: elements with `mean` and `sd`, independent unless `correlation_root` is given.
    - walk, exchangeable: the `weights`-weighted mean is normal(`mean`, `sd`), and the
      `contrasts` are independent normal(0, s). A walk's steps have s^2 `step_covariance`,
      and its s is the hypotenuse of the half-normal and `scale_floor`.
    - horseshoe: each element has precision 1 / sd^2 + 1 / (unit * s * its own half-Cauchy)^2.
    - groups: independent normal(0, s). The baselines are at the `weights`-weighted mean effect.
    """

    name: str
    dim: str
    labels: tuple[str, ...]
    role: Role
    form: Form
    uses: Ints  # (use, 3): element, transition, slot of that transition
    mean: Floats = field(default_factory=_nothing)
    sd: Floats = field(default_factory=_nothing)
    unit: Floats = field(default_factory=_nothing)  # a change of one sd in the term, inverted
    weights: Floats = field(default_factory=_nothing)
    scale: str | None = None
    scale_sd: float = 0.0
    floor_share: float = 0.0  # `scale_floor`, as a share of `scale_sd`
    step_variance: Floats = field(default_factory=_nothing)  # of a walk with scale 1
    trends: Floats = field(default_factory=_nothing)  # (trend, step), each times a normal(0, s)
    # Times its own transpose, the correlation. Nearly collinear terms would lose it to rounding.
    correlation_root: Floats = field(default_factory=_nothing)
    is_default: Sequence[bool] = ()  # of normal coefficients, whose `unit` is then that prior's

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def transitions(self) -> list[int]:
        return np.unique(self.uses[:, 1]).tolist()

    @property
    def local_scale(self) -> str:
        return f"local_{self.scale}"

    @property
    def is_proper(self) -> bool:
        return bool(np.isfinite(self.sd).all())

    def level_and_contrasts(self) -> Floats:
        """The square matrix whose first row gives the level, and the others the contrasts."""
        share = self.weights / self.weights.sum()
        if self.form == "exchangeable":
            return np.vstack([share, helmert(self.size) / self.unit[0]])
        root, steps = np.linalg.cholesky(self.step_covariance()), np.diff(np.eye(self.size), axis=0)
        return np.vstack([share, solve_triangular(root, steps, lower=True)])

    def step_covariance(self) -> Floats:
        """Of a walk with scale 1."""
        trends = self.trends.reshape(-1, self.size - 1)
        return self.unit[0] ** 2 * (np.diag(self.step_variance) + trends.T @ trends)

    def covariance_root(self) -> Floats:
        """Of the form "normal": the lower triangle that makes standard normals its deviations."""
        root = self.correlation_root if len(self.correlation_root) else np.eye(self.size)
        return self.sd[:, None] * root

    def correlated_with(self, element: int) -> list[int]:
        root = self.correlation_root
        links = np.abs(root @ root[element]) > 1e-9 if len(root) else []
        return [int(other) for other in np.flatnonzero(links) if other != element]

    def standardised(self, values: Floats) -> Floats:
        """Values (draw, element) of the form "normal", as standard normals under the prior."""
        return solve_triangular(self.covariance_root(), (values - self.mean).T, lower=True).T

    @property
    def scale_floor(self) -> float:
        return self.floor_share * self.scale_sd

    def floored(self, scale: Any) -> Any:
        """Takes tensors too."""
        return (scale**2 + self.scale_floor**2) ** 0.5 if self.floor_share else scale

    def shrunk_sd(self, scale: Any) -> Any:
        """Each element's sd under the forms "groups" and "horseshoe". Takes tensors too."""
        if self.form == "groups":
            return scale
        return (self.sd**-2 + (scale * self.unit) ** -2) ** -0.5

    def draw(self, scale: Floats, rng: np.random.Generator) -> Floats:
        """Draw from the prior, given each element's scale as (..., element)."""
        if not self.is_proper:
            raise ModelError(
                f"{self.name} has a flat prior, from which nothing can be drawn. "
                "Give it a proper prior."
            )
        noise = rng.standard_normal(scale.shape)
        if self.form == "normal":
            return self.mean + noise @ self.covariance_root().T
        if self.form in ("groups", "horseshoe"):
            return self.shrunk_sd(scale) * noise
        parts = self.floored(scale) * noise
        parts[..., 0] = self.mean[0] + self.sd[0] * noise[..., 0]
        return parts @ np.linalg.inv(self.level_and_contrasts()).T


def to_record(part: Hazard | Variable) -> dict[str, Any]:
    record = {item.name: getattr(part, item.name) for item in fields(part)}
    arrays = {name: v.tolist() for name, v in record.items() if isinstance(v, np.ndarray)}
    design = {"design": part.design.to_record()} if isinstance(part, Hazard) else {}
    return record | arrays | design


def hazard_from_record(record: Mapping[str, Any]) -> Hazard:
    names = ("cuts", "duration_cuts", "effect_cuts", "centre", "spread")
    arrays: dict[str, Any] = {name: np.array(record[name], dtype=float) for name in names}
    return Hazard(**{**record, **arrays, "design": Design.from_record(record["design"])})


def variable_from_record(record: Mapping[str, Any]) -> Variable:
    record = _with_explicit_steps(dict(record)) if "trend_sd" in record else record
    names = ("mean", "sd", "unit", "weights", "step_variance", "trends", "correlation_root")
    arrays: dict[str, Any] = {name: np.array(record.get(name, ()), dtype=float) for name in names}
    uses = np.array(record["uses"], dtype=np.int64).reshape(-1, 3)
    return Variable(**{**record, **arrays, "uses": uses, "labels": tuple(record["labels"])})


def _with_explicit_steps(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 saved two constants, from which a walk's steps follow."""
    early, trend = record.pop("early_variance"), record.pop("trend_sd")
    if record["form"] != "walk":
        return record
    weights = np.array(record["weights"])
    so_far = (np.cumsum(weights) - weights / 2) / weights.sum()
    growth = np.diff(np.log(so_far))
    trends = [trend * growth] if trend else []
    return record | {"step_variance": 14 * np.diff(so_far) + early * growth, "trends": trends}
