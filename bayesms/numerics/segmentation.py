"""Where a rate changes: the best division of a row of cells into stretches of constant rate."""

import numpy as np

from bayesms.numerics.arrays import Floats, Ints


def change_points(events: Floats, exposure: Floats, penalty: float) -> Ints:
    """The cells that begin a new stretch, in the division with the highest Poisson log likelihood
    less `penalty` for each stretch. Dynamic programming finds it exactly, so a spike, which needs
    two changes at once, is found too.
    """
    count, time = (np.append(0.0, np.cumsum(values)) for values in (events, exposure))
    least = 1e-14 * time[-1] + 1e-300  # the rounding error of a difference of such sums
    best, previous = np.zeros(len(count)), np.zeros(len(count), dtype=np.int64)
    for end in range(1, len(count)):
        own = count[end] - count[:end]
        fit = best[:end] + own * np.log((own + 1e-300) / (time[end] - time[:end] + least) + 1e-300)
        previous[end] = fit.argmax()
        best[end] = fit[previous[end]] - penalty
    starts = [previous[-1]]
    while starts[-1] > 0:
        starts.append(previous[starts[-1]])
    return np.array(starts[-2::-1] if len(starts) > 1 else [], dtype=np.int64)
