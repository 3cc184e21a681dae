"""Give hazards the population's rates that `background=` asks for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesms.data import EventHistory
from bayesms.data.formulas.design import known_transition, per_transition
from bayesms.data.mortality.life_table import Mortality
from bayesms.errors import ModelError, listing
from bayesms.likelihood.observed import Observed
from bayesms.process.background import Background
from bayesms.process.hazard import Hazard
from bayesms.process.options import ModelOptions
from bayesms.process.priors import Prior

_SURPRISING = 3.0  # standard deviations of a count of deaths


class BackgroundChoice:
    """By transition, its background or None."""

    def __init__(self, options: ModelOptions, data: EventHistory) -> None:
        self.data, self.chosen = data, _chosen(options, data)
        tables = [own.table for own in self.chosen.values()]
        if any(table != tables[0] for table in tables):
            raise ModelError(
                "background= has several life tables, but a model takes one. Join them, with a "
                "column that tells them apart, or give Background a ratio=."
            )
        self.mortality = Mortality(tables[0], data.unit) if tables else None

    @property
    def columns(self) -> tuple[str, ...]:
        return self.mortality.columns if self.mortality else ()

    def formulas(self, options: ModelOptions) -> list[str | None]:
        """One for all transitions is for all that have a modelled part."""
        names = self.data.transitions
        formulas = list(options.each("formula", names).values())
        given = options.formula if isinstance(options.formula, Mapping) else {}
        stated = {known_transition(key, names, "The formula") for key in given if key != "*"}
        for k in (k for k, own in self.chosen.items() if not own.excess):
            if names[k] in stated and formulas[k] is not None:
                raise _alone(names[k], "a formula")
            formulas[k] = None
        return formulas

    def added_to(self, hazards: Sequence[Hazard]) -> list[Hazard]:
        result = list(hazards)
        for k, own in self.chosen.items():
            hazard, moments = hazards[k], _moments(own)
            followed = any(other.reference == hazard.name for other in hazards)
            if not own.excess and (hazard.addends or hazard.clock != "forward" or followed):
                raise _alone(
                    hazard.name, "strata, a random effect, another clock or any other term"
                )
            result[k] = replace(
                hazard,
                background=float(np.exp(moments[0]) if moments else own.ratio),  # type: ignore[arg-type]
                ratio_is_estimated=moments is not None,
                ends=hazard.ends if own.excess else 0.0,
            )
        if not any(hazard.is_modelled or hazard.ratio_is_estimated for hazard in result):
            raise ModelError(
                "Every hazard is a fixed background, so there is nothing to estimate. Give a ratio "
                "a prior, or use classical.expected_survival."
            )
        return result

    def doubts(self, hazards: Sequence[Hazard], observed: Observed) -> Iterator[str]:
        """Where the deaths contradict the table, or a state is spared from it."""
        if self.mortality is None:
            return
        stays, states = observed.stays, self.data.states
        places = self.mortality.of_stays(observed.frame, stays.subject, stays.exit)
        spared = {h.source for h in hazards} - {hazards[k].source for k in self.chosen}
        if spared:
            yield (
                f"No way out of {listing(states[s] for s in sorted(spared))} has a background, so "
                "people there do not die at the population's rate, and may outlive it."
            )
        for hazard in (h for h in hazards if h.background and not h.ratio_is_estimated):
            own = stays.source == hazard.source
            cumulative = self.mortality.cumulative(
                places[:, own], stays.entry[own], stays.exit[own]
            )
            due, seen = (
                hazard.background * cumulative.sum(),
                np.sum(stays.target[own] == hazard.target),
            )
            gap = 2 * (np.sqrt(seen + 0.375) - np.sqrt(due + 0.375))  # about standard normal
            if gap < -_SURPRISING or (gap > _SURPRISING and not hazard.is_modelled):
                yield (
                    f"{hazard.name} has {seen:,} deaths where its background alone gives "
                    f"{due:,.1f}, which this model cannot follow. Check the life table and the "
                    "unit of time, or give Background a ratio= with a prior."
                )


def ratio_priors(options: ModelOptions, data: EventHistory) -> dict[int, tuple[float, float]]:
    """The mean and sd of each log ratio that is estimated, by transition."""
    return {k: moments for k, own in _chosen(options, data).items() if (moments := _moments(own))}


def _moments(own: Background) -> tuple[float, float] | None:
    return own.ratio._moments() if isinstance(own.ratio, Prior) else None


def _alone(name: str, what: str) -> ModelError:
    return ModelError(
        f"{name} is its background alone (excess=False), so it cannot have {what}. Name the other "
        "transitions for that, or let it have an excess."
    )


def _chosen(options: ModelOptions, data: EventHistory) -> dict[int, Background]:
    """Unless a transition is named, a background is for each that ends in death."""
    given, names = options.background, data.transitions
    by_name = given if isinstance(given, Mapping) else {"*": given}
    named = {known_transition(key, names, "background=") for key in by_name if key != "*"}
    chosen: dict[int, Background] = {}
    for k, (name, own) in enumerate(per_transition(by_name, names, "background=").items()):
        source, target = (data.states[state] for state in data.edges[k])
        if own is None or (target not in data.absorbing and name not in named):
            continue
        if target not in data.absorbing:
            raise ModelError(
                f'background= names {name}, but "{target}" can be left, so it is not death.'
            )
        if name not in named and len(data.absorbing) > 1:
            raise ModelError(
                f"Any of {listing(data.absorbing)} could be death. Name the transitions that have "
                f'the background, as in background={{"{name}": table}}.'
            )
        if any(data.edges[j][0] == data.edges[k][0] for j in chosen):
            raise ModelError(
                f'background= names two ways out of "{source}", which would count the '
                "population's deaths twice. Keep the one for other causes."
            )
        chosen[k] = own if isinstance(own, Background) else Background(own)
    if given is not None and not data.absorbing:
        raise ModelError("background= is for deaths, but no state of these data is absorbing.")
    return chosen
