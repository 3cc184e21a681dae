"""Independent normal differences of groups from the mean effect of a term."""

from dataclasses import dataclass

from bayesms.errors import counted
from bayesms.process.priors.random_effects import RandomEffectBlock


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomSlopeBlock(RandomEffectBlock):
    """Its values and its scale are per unit of the term, as the coefficient is."""

    form = "slopes"
    beyond_cox = "random slopes"

    def printed(self, element: int) -> str:
        groups, scale = counted(self.size, "group"), self.scale_printed
        return f"random slope of {groups}, normal with sd ~ {scale}"

    def structure_in_words(self, subject: str, where: str) -> str:
        term, _, column = subject.rpartition(" | ")
        return (
            f"The log hazard ratio of {term} on {where} varied normally by "
            f"{'subject' if column == 'id' else column} around the mean that we report, with a "
            f"{self.scale_in_words} prior on its standard deviation."
        )

    def scale_title(self, subject: str) -> str:
        return "Random slope of {} by {}".format(*subject.rsplit(" | ", 1))
