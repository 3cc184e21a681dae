"""How the process was seen."""

from bayesms.likelihood.exact_times import ExactTimes
from bayesms.likelihood.excess import ExcessHazards
from bayesms.likelihood.interface import Likelihood
from bayesms.likelihood.outside_evidence import WithEvidence

# A model takes the first that applies.
LIKELIHOODS: tuple[type[Likelihood], ...] = (WithEvidence, ExcessHazards, ExactTimes)
