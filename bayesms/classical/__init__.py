"""The standard frequentist estimators, with results shaped like those of a Bayesian fit."""

from bayesms.classical.cox_model import CoxFit, cox
from bayesms.classical.extra_stay import extra_length_of_stay
from bayesms.classical.markov import aalen_johansen, nelson_aalen
from bayesms.classical.occupation import restricted_mean, state_probabilities, time_in_state
from bayesms.classical.regression import Regression
from bayesms.classical.without_markov import non_markov

__all__ = [
    "CoxFit",
    "Regression",
    "aalen_johansen",
    "cox",
    "extra_length_of_stay",
    "nelson_aalen",
    "non_markov",
    "restricted_mean",
    "state_probabilities",
    "time_in_state",
]
