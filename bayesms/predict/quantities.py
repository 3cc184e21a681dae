"""The questions that a fit, a prior sample and a loaded fit all answer."""

from typing import Any

import numpy as np
import xarray as xr

from bayesms.inference.posterior import Posterior
from bayesms.predict.course import check_size, follow
from bayesms.predict.hazard_curves import hazard_curves, ratio_draws
from bayesms.predict.population import initial_shares
from bayesms.predict.question import Question, by_chain, checked_times
from bayesms.predict.rates import Rates


class Quantities:
    """Each method returns a labelled array of draws; `summarize` makes a table of one."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def hazard_ratios(self, times: Any = None, *, draws: int | None = None) -> xr.DataArray:
        """Hazard ratios per unit as recorded, as (chain, draw, transition, term).

        A term that a transition does not have is NaN. With `times`, or if an effect changes with
        time, there is a `time` dimension, by default at the end of each of the effects' pieces.
        """
        rates = Rates.of(self._posterior, draws)
        ratios = ratio_draws(rates, None if times is None else checked_times(times))
        return by_chain(ratios.rename("hazard_ratio"), rates)

    def hazards(self, times: Any, **shared: Any) -> xr.DataArray:
        """Each transition's hazard, as (chain, draw, transition, time)."""
        return _curves(Question(self._posterior, times, **shared), cumulative=False)

    def cumulative_hazards(self, times: Any, **shared: Any) -> xr.DataArray:
        """Each hazard's integral from `start`, as (chain, draw, transition, time)."""
        return _curves(Question(self._posterior, times, **shared), cumulative=True)

    def transition_probabilities(
        self, times: Any, start: float | None = None, **shared: Any
    ) -> xr.DataArray:
        """P(start, t), as (chain, draw, from_state, to_state, time)."""
        asked = Question(self._posterior, times, start, **shared)
        states = asked.spec.data.states
        check_size(
            len(asked.rates),
            len(states) ** 2,
            len(asked.times),
            len(asked.cohort(0).frame) if asked.covariates is not None else 1,
        )
        values = asked.by_state(
            lambda cohort, state: (
                follow(
                    asked.rates, cohort, state, asked.start, asked.times, spent=asked.spent
                ).probability
            )
        )
        return asked.label(values, "probability", from_state=states, to_state=states)

    def state_probabilities(
        self, times: Any, start: float | None = None, **shared: Any
    ) -> xr.DataArray:
        """The probability of each state, as (chain, draw, state, time)."""
        asked = Question(self._posterior, times, start, **shared)
        values = sum(
            share
            * follow(
                asked.rates, asked.cohort(state), state, asked.start, asked.times, spent=asked.spent
            ).probability
            for state, share in enumerate(initial_shares(asked.spec, asked.start))
            if share > 0
        )
        return asked.label(np.swapaxes(values, 1, 2), "probability", state=asked.spec.data.states)


def _curves(asked: Question, cumulative: bool) -> xr.DataArray:
    sources = asked.rates.edges[:, 0]
    blocks = [
        hazard_curves(
            asked.rates, asked.cohort(state), asked.start, asked.times, asked.spent, cumulative
        )[:, :, sources == state]
        for state in np.unique(sources)
    ]
    name = "cumulative_hazard" if cumulative else "hazard"
    values = np.concatenate(blocks, axis=2).swapaxes(1, 2)
    return asked.label(values, name, transition=asked.spec.data.transitions)
