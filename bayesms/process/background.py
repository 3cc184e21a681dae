"""The part of a hazard that a life table gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from bayesms.data.mortality.life_table import LifeTable
from bayesms.errors import ModelError
from bayesms.process.priors import HazardRatio, Normal
from bayesms.process.priors.stated import finite


@dataclass(frozen=True)
class Background:
    """A life table's rate as part of a transition's hazard: ``ratio * rate + excess``.

    Parameters
    ----------
    table
        The population's rates.
    ratio
        The standardised mortality ratio: a number, or to estimate it a prior, such as
        ``priors.HazardRatio(1, 3)`` or a ``priors.Normal`` on its logarithm.
    excess
        False makes the background the whole hazard, without a baseline or covariates.

    Examples
    --------
    >>> background = {"well->dead": Background(table, 1.3, excess=False)}  # doctest: +SKIP
    """

    table: LifeTable
    ratio: float | HazardRatio | Normal = 1.0
    excess: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.table, LifeTable):
            raise ModelError(
                f"A background is a bayesms.LifeTable or Background, not {self.table!r:.60}. "
                "Read the file with LifeTable first."
            )
        ratio = self.ratio
        if isinstance(ratio, HazardRatio | Normal):
            valid = ratio.per == 1
        else:
            valid = finite(ratio) and not isinstance(ratio, bool) and ratio > 0
        if not valid:
            raise ModelError(
                "ratio= is a positive number, or a priors.HazardRatio or priors.Normal without "
                f"per=, not {ratio!r}."
            )
        if not isinstance(self.excess, bool):
            raise ModelError(f"excess= is True or False, not {self.excess!r}.")


Backgrounds: TypeAlias = LifeTable | Background | Mapping[str, LifeTable | Background | None] | None
