"""How the process was seen."""

from bayesms.likelihood.exact_times import ExactTimes
from bayesms.likelihood.interface import Likelihood

LIKELIHOODS: tuple[type[Likelihood], ...] = (ExactTimes,)  # a model takes the first that applies
