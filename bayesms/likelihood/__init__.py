"""How the process was seen."""

from bayesms.likelihood.coarse_steps import CoarseSteps
from bayesms.likelihood.exact_times import ExactTimes
from bayesms.likelihood.excess import ExcessHazards
from bayesms.likelihood.interface import Likelihood
from bayesms.likelihood.outside_evidence import WithEvidence
from bayesms.likelihood.visits import Visits

# A model takes the first that applies.
LIKELIHOODS: tuple[type[Likelihood], ...] = (
    Visits,
    CoarseSteps,
    WithEvidence,
    ExcessHazards,
    ExactTimes,
)
