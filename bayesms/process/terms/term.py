"""One addend of a log hazard: a column times a coefficient, or a slot for each level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import piece_after
from bayesms.process.options import ModelOptions
from bayesms.process.priors import PriorBlock
from bayesms.process.terms.setting import Setting


@dataclass(frozen=True)
class Term:
    """A term with a `label` gives `values`, and one with `level_labels` gives `level_numbers`
    and the `blocks` that fill their slots.

    Both serve the rows at risk and the profiles of a prediction alike.
    """

    form: ClassVar[str]  # its name in a saved fit
    is_markov: ClassVar[bool] = True
    is_centred: ClassVar[bool] = True
    default_scales: ClassVar[Mapping[str, float]] = {}  # its keys of priors=, each a half-normal's

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        """The terms of this kind that the options give to the k-th transition."""
        raise NotImplementedError

    @classmethod
    def blocks(cls, setting: Setting) -> Iterator[PriorBlock]:
        """The parameters of all the model's terms of this kind, beyond any coefficient."""
        return iter(())

    @property
    def reads(self) -> tuple[str, ...]:
        """Its covariates."""
        return ()

    @property
    def title(self) -> str:
        """What its levels are of."""
        return self.reads[0]

    @property
    def label(self) -> str | None:
        """Of its coefficient."""
        return None

    @property
    def level_labels(self) -> tuple[str, ...]:
        return ()

    def values(self, frame: pd.DataFrame, began: Floats | None) -> Floats | float | None:
        """For each row, given when its state was entered. None stands for the term's centre."""
        raise NotImplementedError

    def level_numbers(self, frame: pd.DataFrame) -> Ints:
        raise NotImplementedError

    @property
    def period_cuts(self) -> Floats:
        """The times at which a level moves on to its next slot."""
        return np.empty(0)

    def log_ratios(self, slots: Floats, levels: Ints, left: Floats) -> Floats:
        """What it adds just after some times, as (draw, phase, time, profile).

        The slots are its own, as (draw, slot), and the `level_numbers` are (phase, profile).
        """
        return slots[:, levels[:, None] + piece_after(self.period_cuts, left)[:, None]]
