"""Independent normal effects of groups."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesms.errors import counted
from bayesms.numerics.arrays import Floats
from bayesms.process.priors.block import PriorBlock, StandardForm


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomEffectBlock(PriorBlock):
    form = "groups"
    beyond_cox = "random effects"

    weights: Floats  # if any, the baselines are those of the mean effect with these weights

    def standard_form(self) -> StandardForm:
        ones = np.ones(self.size)
        return StandardForm(sparse.eye_array(self.size, format="csr"), 0 * ones, 0 * ones, ones)

    def printed(self, element: int) -> str:
        groups, scale = counted(self.size, "group"), self.scale_printed
        return f"random effect of {groups}, normal with sd ~ {scale}"

    def structure_in_words(self, subject: str, where: str) -> str:
        verb = "was shared by" if len(self.transitions) > 1 else "acted on"
        return (
            f"A normal random effect of {'subject' if subject == 'id' else subject} on the log "
            f"hazard {verb} {where}, with a {self.scale_in_words} prior on its standard deviation."
        )

    def scale_title(self, subject: str) -> str:
        return f"Random effect of {subject}"
