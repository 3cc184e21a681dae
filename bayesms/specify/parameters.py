"""Define the model's parameters, with their priors, and the slots that each one fills."""

from collections.abc import Sequence

from bayesms.likelihood.observed import Observed
from bayesms.process.hazard import Hazard
from bayesms.process.options import ModelOptions
from bayesms.process.priors import PriorBlock
from bayesms.process.terms import TERMS
from bayesms.specify.background_choice import ratio_priors
from bayesms.specify.baseline_blocks import baseline_blocks, mortality_ratio
from bayesms.specify.coefficient_blocks import Coefficients
from bayesms.specify.study_setting import StudySetting


def define_blocks(
    hazards: Sequence[Hazard], observed: Observed, options: ModelOptions
) -> tuple[tuple[PriorBlock, ...], list[str]]:
    """The blocks, and notes on them."""
    setting = StudySetting(hazards, observed, options)
    blocks = (
        *(block for family in setting.families for block in baseline_blocks(setting, family)),
        *Coefficients(setting).blocks(),
        *(block for kind in TERMS for block in kind.blocks(setting)),
        *(mortality_ratio(setting, *own) for own in ratio_priors(options, observed.data).items()),
    )
    setting.choice.check_all_used()
    return blocks, setting.notes
