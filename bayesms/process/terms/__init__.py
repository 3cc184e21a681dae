"""What a log hazard adds to its baselines and its formula. Each kind of term is listed here."""

from bayesms.process.terms.baseline_ratio import BaselineRatio
from bayesms.process.terms.entry_time import EntryTime
from bayesms.process.terms.random_intercept import Grouping as Grouping
from bayesms.process.terms.random_intercept import RandomIntercept
from bayesms.process.terms.random_slope import RandomSlope
from bayesms.process.terms.strata import Strata
from bayesms.process.terms.term import Term

TERMS: tuple[type[Term], ...] = (EntryTime, BaselineRatio, RandomIntercept, Strata, RandomSlope)
