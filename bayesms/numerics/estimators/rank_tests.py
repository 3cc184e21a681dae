"""Scores and covariances of the tests that compare groups, within one stratum.

Counts are (time, group) arrays over the times at which anything happens.
"""

import numpy as np

from bayesms.numerics.arrays import Floats
from bayesms.numerics.risk_sets import remaining_total, running_product, running_total


def divide(numerator: Floats | float, denominator: Floats) -> Floats:
    """The quotient, or 0 where the denominator is not positive."""
    positive = denominator > 0
    return np.where(positive, numerator / np.where(positive, denominator, 1.0), 0.0)


def tie_factor(events: Floats, at_risk: Floats) -> Floats:
    """(Y - d) / (Y - 1): by how much ties shrink the variance of d events among Y."""
    return np.where(events > 1, np.maximum(divide(at_risk - events, at_risk - 1), 0.0), 1.0)


def log_rank(events: Floats, at_risk: Floats, rho: float) -> tuple[Floats, Floats, Floats]:
    """Observed and expected events, weighted by S(t-) ** rho, and the covariance of the gap."""
    d, y = events.sum(axis=1), at_risk.sum(axis=1)
    weight = running_product(1 - divide(d, y))[:-1] ** rho
    share = divide(at_risk, y[:, None])
    spread = weight**2 * d * tie_factor(d, y) * (y > 1)
    covariance = np.diag(spread @ share) - (share.T * spread) @ share
    return weight @ events, (weight * d) @ share, covariance


def gray(
    events: Floats, competing: Floats, at_risk: Floats, rho: float
) -> tuple[Floats, Floats, Floats]:
    """Like `log_rank`, for the subdistribution hazard. See Gray (1988), Section 2."""
    survival = running_product(1 - divide(events + competing, at_risk))
    before, after = survival[:-1], survival[1:]
    incidence = running_total(before * divide(events, at_risk))[:-1]
    observable = divide(at_risk, before)
    d, everyone = events.sum(axis=1), observable.sum(axis=1)
    # Under the null hypothesis all groups have this pooled cumulative incidence.
    jump = divide(d, everyone)
    spared = np.maximum(1 - running_total(jump), 0.0)
    weight, spared_after = spared[:-1] ** rho, spared[1:, None]
    lingering = observable * (1 - incidence)
    expected = (weight * d) @ divide(lingering, lingering.sum(axis=1, keepdims=True))

    ratio = divide(spared_after, after)
    own_spread = tie_factor(d[:, None], everyone[:, None] * before) * divide(
        jump[:, None], observable
    )
    other_spread = tie_factor(competing, at_risk) * divide(competing, observable**2)
    share, hazard = divide(observable, everyone[:, None]), divide(jump, spared[:-1])
    covariance = np.zeros((events.shape[1],) * 2)
    for k, unit in enumerate(np.eye(events.shape[1])):
        # How an event in group k moves the scores: at once, and through later risk sets.
        direct = (weight * observable[:, k])[:, None] * (unit - share)
        later = remaining_total(direct * hazard[:, None])[1:]
        own, other = direct + (1 - ratio[:, [k]]) * later, ratio[:, [k]] * later
        covariance += (own.T * own_spread[:, k]) @ own + (other.T * other_spread[:, k]) @ other
    return weight @ events, expected, covariance
