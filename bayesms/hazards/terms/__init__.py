"""What a log hazard adds to its baselines and its formula. Each kind of term is listed here."""

from bayesms.hazards.terms.baseline_ratio import BaselineRatio
from bayesms.hazards.terms.entry_time import EntryTime
from bayesms.hazards.terms.random_intercept import RandomIntercept
from bayesms.hazards.terms.term import Term

TERMS: tuple[type[Term], ...] = (EntryTime, BaselineRatio, RandomIntercept)
