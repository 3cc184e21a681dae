"""Does a fit reproduce the counts of its outside evidence?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayesms.inference.posterior import Posterior
from bayesms.likelihood.outside_evidence import WithEvidence
from bayesms.predict.engines.projection import follow
from bayesms.predict.population import Cohort
from bayesms.predict.rates import Rates

_DRAWS = 500
_LEVEL = 0.025  # on each side; the fit has seen the count, so a right model is far inside


def evidence_conflicts(posterior: Posterior) -> Iterator[str]:
    """A sentence for each count that its posterior predictive distribution hardly allows."""
    likelihood, data = posterior.spec.likelihood, posterior.spec.data
    if not isinstance(likelihood, WithEvidence):
        return
    rates, living = Rates.of(posterior, _DRAWS), ~np.isin(data.states, data.absorbing)
    for own in likelihood.evidence:
        table = pd.DataFrame(dict(own.covariates)) if own.covariates else pd.DataFrame(index=[0])
        cohort, state = Cohort(table, np.ones((1, len(table)))), data.states.index(str(own.initial))
        reached = follow(rates, cohort, state, likelihood.origin, np.array(own.between)).features
        before, after = (reached[..., 0] @ living).T
        share = np.clip(after / before, 0, 1)
        tails = special.bdtr(own.alive, own.of, share), special.bdtrc(own.alive - 1, own.of, share)
        if min(tail.mean() for tail in tails) < _LEVEL:
            yield (
                f"The fit cannot reconcile the study with the outside evidence that {own}: it "
                f"expects {own.of * share.mean():,.0f}. Check whom those counts describe, or free "
                'the later hazards with tail="random_walk" or a wider "tail_step_size".'
            )
