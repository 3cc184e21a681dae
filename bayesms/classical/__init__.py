"""The standard frequentist estimators, with results shaped like those of a Bayesian fit."""

from bayesms.classical.markov import aalen_johansen, nelson_aalen
from bayesms.classical.occupation import restricted_mean, state_probabilities, time_in_state

__all__ = [
    "aalen_johansen",
    "nelson_aalen",
    "restricted_mean",
    "state_probabilities",
    "time_in_state",
]
