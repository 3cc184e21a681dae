"""What `weights=` does to a model, and what it rules out."""

from collections.abc import Sequence

from bayesms.data import EventHistory
from bayesms.data.weights import effective_size, kind_and_column, subject_weights
from bayesms.errors import ModelError
from bayesms.process.hazard import Hazard
from bayesms.process.options import ModelOptions

_NO_PARTITIONS = {
    "partitions=": 'cannot be combined with weights=. Fit the data in memory with method="laplace".'
}
_NO_MODEL_OF_THE_SAMPLE = (
    "does not apply to design weights=, as a weighted likelihood is no model of how the sample "
    "arose. Use fit.check(), which allows for them."
)
_DESIGN_REFUSALS = _NO_PARTITIONS | {
    "The log likelihood": "would lead ArviZ to ignore weights=. Use fit.loo(), which heeds them.",
    "Calibration": _NO_MODEL_OF_THE_SAMPLE,
    "posterior_predictive": _NO_MODEL_OF_THE_SAMPLE,
}


def weight_refusals(options: ModelOptions) -> dict[str, str]:
    if options.weights is None:
        return {}
    return _DESIGN_REFUSALS if kind_and_column(options.weights)[0] == "design" else _NO_PARTITIONS


def design_note(data: EventHistory, column: str) -> str:
    weights = subject_weights(data, column)
    return (
        f'Subjects count by their design weight "{column}" ({weights.min():.3g} to '
        f"{weights.max():.3g}; effective sample size {effective_size(weights):,.0f} of "
        f"{data.n_subjects:,}), in the likelihood and in averages. Intervals are robust, and take "
        "the weights as known. Counts of events and time at risk are not weighted."
    )


def refuse_effects_by_subject(data: EventHistory, hazards: Sequence[Hazard]) -> None:
    for column, levels in (pair for hazard in hazards for pair in hazard.groups.items()):
        if len(levels) == data.n_subjects:
            raise ModelError(
                f'weights= cannot be combined with random_effects= by subject ("{column}"): a '
                "weight would count as more events of that one subject, and bias the effects' "
                "spread. Leave the random effect out. The intervals of a weighted fit already "
                "allow for a subject's events being dependent."
            )
