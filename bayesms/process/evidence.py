"""Counts from outside the study, which bear on its hazards."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesms.data.argument_checks import as_list, checked_count, is_number
from bayesms.data.formulas.design import profiles
from bayesms.errors import ArgumentError

MOST_PROFILES = 20  # each is followed through every piece at every step of the sampler


@dataclass(frozen=True, init=False)
class Survivors:
    """Outside evidence: `of` so many who were alive at one time, so many were `alive` at a later.

    The count is binomial, with the model's own probability: any absorbing state is death. Those
    people must be like the study's subjects, given `covariates`.

    Parameters
    ----------
    alive, of
        The counts. To trust them less, scale both down.
    between
        The two times, on the study's clock.
    covariates
        Of those people at time 0, if the model reads any: a dict, or a table of up to 20 typical
        rows that count equally.
    initial
        Their state at the study's earliest entry, by default that in which most subjects begin.

    Examples
    --------
    >>> registry = Survivors(150, of=200, between=(10, 15), covariates={"arm": "control"})
    """

    alive: int
    of: int
    between: tuple[float, float]
    covariates: Mapping[str, list[Any]]
    initial: str | None

    def __init__(
        self,
        alive: int,
        of: int,
        between: tuple[float, float],
        covariates: Mapping[str, Any] | pd.DataFrame | None = None,
        initial: str | int | None = None,
    ) -> None:
        times = as_list(between)
        if len(times) != 2 or not all(map(is_number, times)) or not 0 <= times[0] < times[1]:
            raise ArgumentError(f"between= is two rising times, such as (10, 15), not {between!r}.")
        if checked_count(alive, "alive", least=0) > checked_count(of, "of"):
            raise ArgumentError(f"Of {of:,}, {alive:,} cannot be alive. Give the survivors first.")
        values = {
            "alive": int(alive),
            "of": int(of),
            "between": tuple(map(float, times)),
            "covariates": _columns(covariates),
            "initial": None if initial is None else str(initial),
        }
        vars(self).update(values)

    def __str__(self) -> str:
        whom = "; ".join(
            f"{k} {', '.join(map(str, dict.fromkeys(v)))}" for k, v in self.covariates.items()
        )
        return (
            f"of {self.of:,} alive at time {self.between[0]:g}, {self.alive:,} were alive at "
            f"{self.between[1]:g}" + f" ({whom})" * bool(whom)
        )


def _columns(covariates: Any) -> dict[str, list[Any]]:
    """Plain values, which a saved fit can hold."""
    if isinstance(covariates, Mapping) and any(isinstance(v, list) for v in covariates.values()):
        try:
            covariates = pd.DataFrame(covariates)
        except ValueError:
            raise ArgumentError("The lists in covariates= differ in length.") from None
    table = profiles({} if covariates is None else covariates)
    if len(table) > MOST_PROFILES:
        raise ArgumentError(
            f"covariates= has {len(table):,} rows, but outside evidence takes at most "
            f"{MOST_PROFILES}. Give typical ones, such as those at even quantiles of age."
        )
    columns = {str(name): values.tolist() for name, values in table.items()}
    for name, values in columns.items():
        if not all(isinstance(value, str | bool) or is_number(value) for value in values):
            raise ArgumentError(f'Outside evidence needs fixed numbers or levels of "{name}".')
    return columns
