"""The parameters of a lifetime model: a hazard's walk after follow-up, and a mortality ratio."""

from dataclasses import dataclass

import numpy as np

from bayesms.numerics.arrays import Floats
from bayesms.process.priors.block import PriorBlock, StandardForm, printed_normal
from bayesms.process.priors.normal import NormalBlock


@dataclass(frozen=True, eq=False, kw_only=True)
class TailWalk(PriorBlock):
    """The log of a hazard's ratio to its last piece, which moves on from 0."""

    form = "tail_walk"
    follows_clock = True

    step_variance: Floats  # at scale 1

    def standard_form(self) -> StandardForm:
        basis, zeros = np.tri(self.size) * np.sqrt(self.step_variance), np.zeros(self.size)
        return StandardForm(basis, zeros, zeros.copy(), zeros + 1)

    def printed(self, element: int) -> str:
        return f"random walk, sd for each doubling of time ~ {self.scale_printed}"

    def scale_title(self, subject: str) -> str:
        return "Step of the tail"


class MortalityRatio(NormalBlock):
    form = "mortality_ratio"

    def printed(self, element: int) -> str:
        text = printed_normal("log mortality ratio", self.mean[0], self.sd[0])
        return text.replace(" per unit", "")
