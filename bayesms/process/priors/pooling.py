"""A term's effects on several transitions, drawn toward their mean."""

from scipy.linalg import helmert

from bayesms.errors import listing
from bayesms.numerics.arrays import Floats
from bayesms.process.priors.linked import LinkedBlock


class PooledBlock(LinkedBlock):
    form = "exchangeable"
    beyond_cox = "pooling of effects"
    option, scale_key, default_scale = "pooled", "pooling_sd", 0.5

    def contrasts(self) -> Floats:
        return helmert(self.size) / self.unit[0]

    def printed(self, element: int) -> str:
        where, scale = listing(self.labels, 20, False), self.scale_printed
        return f"{self._printed_mean()}; pooled over {where} with sd ~ {scale}"

    def structure_in_words(self, subject: str, where: str) -> str:
        return (
            f"The log hazard ratios of {subject} on {where} were drawn toward their mean, with a "
            f"{self.scale_in_words} prior on their standard deviation."
        )

    def scale_title(self, subject: str) -> str:
        return f"Pooled effects of {subject}"
