"""Design weights in a likelihood: each subject's term counts by their weight."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesms.data import EventHistory
from bayesms.data.weights import subject_weights
from bayesms.numerics.arrays import Floats


@dataclass(frozen=True)
class Weighting:
    """The weights of a column, times a scale for each transition.

    The scale decides how much the data count against the priors. It makes the events' weights add
    up to their effective number, so the column's own unit has no effect.
    """

    column: str
    scales: Mapping[str, float]

    @classmethod
    def of(cls, data: EventHistory, column: str, parts: Sequence[Sequence[int]]) -> "Weighting":
        """The transitions of a part share parameters, and so keep their relative weights."""
        stays, weights, scales = data.arrays, subject_weights(data, column), dict[str, float]()
        for part in parts:
            moves = [
                (stays.source == a) & (stays.target == b) for a, b in np.take(data.edges, part, 0)
            ]
            own = weights[stays.subject[np.any(moves, axis=0)]]
            # One more event, of any subject, steadies the scale of a rare transition.
            unit = weights.mean()
            total, squares = (
                np.sum((own / unit) ** n) + np.mean((weights / unit) ** n) for n in (1, 2)
            )
            scales |= {data.transitions[k]: float(total / squares / unit) for k in part}
        return cls(column, scales)

    def scaled(self, weights: Floats, transition: str) -> Floats:
        """Rounded, so that a multiple of the weights gives the very same draws."""
        return (weights * self.scales[transition]).astype(np.float32).clip(1e-30).astype(float)
