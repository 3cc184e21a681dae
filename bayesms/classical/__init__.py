"""The standard frequentist estimators, with results shaped like those of a Bayesian fit."""

from bayesms.classical.absorption import cumulative_incidence, kaplan_meier, survival_quantiles
from bayesms.classical.comparisons import gray_test, log_rank
from bayesms.classical.counts import mean_count
from bayesms.classical.extra_stay import extra_length_of_stay
from bayesms.classical.landmarks import landmark
from bayesms.classical.markov import aalen_johansen, nelson_aalen
from bayesms.classical.occupation import restricted_mean, state_probabilities, time_in_state
from bayesms.classical.regressions.additive_model import additive_hazards
from bayesms.classical.regressions.cox_model import cox
from bayesms.classical.regressions.cox_prediction import CoxFit
from bayesms.classical.regressions.discrete_time import multinomial
from bayesms.classical.regressions.fine_gray_model import FineGrayFit, fine_gray
from bayesms.classical.regressions.panel_model import PanelFit, panel_markov
from bayesms.classical.regressions.piecewise import (
    PiecewiseFit,
    occurrence_exposure,
    piecewise_exponential,
)
from bayesms.classical.regressions.pseudo import pseudo_regression, pseudo_values
from bayesms.classical.regressions.regression import Regression
from bayesms.classical.relative_survival import expected_survival, net_survival
from bayesms.classical.resampling import bootstrap, simultaneous_band
from bayesms.classical.self_consistency import self_consistent
from bayesms.classical.without_markov import non_markov

__all__ = [
    "CoxFit",
    "FineGrayFit",
    "PanelFit",
    "PiecewiseFit",
    "Regression",
    "aalen_johansen",
    "additive_hazards",
    "bootstrap",
    "cox",
    "cumulative_incidence",
    "expected_survival",
    "extra_length_of_stay",
    "fine_gray",
    "gray_test",
    "kaplan_meier",
    "landmark",
    "log_rank",
    "mean_count",
    "multinomial",
    "nelson_aalen",
    "net_survival",
    "non_markov",
    "occurrence_exposure",
    "panel_markov",
    "piecewise_exponential",
    "pseudo_regression",
    "pseudo_values",
    "restricted_mean",
    "self_consistent",
    "simultaneous_band",
    "state_probabilities",
    "survival_quantiles",
    "time_in_state",
]
