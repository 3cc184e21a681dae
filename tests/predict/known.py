"""Fits whose draws are chosen by hand, and plain numerical answers to compare with."""

import pickle
from concurrent.futures import Future

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import solve_ivp

import bayesms as ms
from bayesms.inference.posterior import Posterior, draws_dataset

ILLNESS_DEATH = {"0->1": 0.3, "0->2": 0.2, "1->2": 0.15}
HOSPITAL = {"0->1": 0.05, "0->2": 0.12, "0->3": 0.02, "1->2": 0.06, "1->3": 0.03}
RECOVERY = {
    "0->1": {0: 0.3, 2: 0.1, 6: 0.5},
    "0->2": {0: 0.02, 3: 0.1},
    "1->0": {0: 0.4, 2.5: 0.8},
    "1->2": {0: 0.2, 6: 0.05},
}


class Pickling:
    """Runs each task on a copy that went through pickle, as another process would."""

    def __init__(self):
        self.sizes = []

    def submit(self, task, *arguments):
        sent, future = pickle.dumps((task, arguments)), Future()
        self.sizes.append(len(sent))
        task, arguments = pickle.loads(sent)
        future.set_result(task(*arguments))
        return future


def with_draws(model, values, draws=2):
    """A fit with these values of some variables, and 0 (for a scale, 1) for the others."""
    spec, flat = model._spec, {}
    for variable in spec.model.blocks:
        flat[variable.name] = np.zeros((draws, variable.size)) + values.get(variable.name, 0.0)
        if variable.scale is not None:
            flat[variable.scale] = np.full(draws, values.get(variable.scale, 1.0))
    assert set(values) <= set(flat), list(flat)
    idata = xr.DataTree.from_dict({"posterior": draws_dataset(spec, flat, 1)})
    return ms.Fit(Posterior(spec, idata))


def known_fit(hazards, effects=None, *, draws=2, spread=0.0, values=None, **options):
    """Exactly these hazards, with log hazard ratios `effects` of x. `spread` varies the draws."""
    pieces = {name: own if isinstance(own, dict) else {0: own} for name, own in hazards.items()}
    people = pd.DataFrame({"x": np.tile([0.0, 1.0, 1.0, 2.0], 100), "centre": np.arange(400) % 5})
    data = ms.simulate(hazards, covariates=people, censoring=np.r_[np.full(399, 20), 40], seed=1)
    cuts = {name: list(own)[1:] or 1 for name, own in pieces.items()}
    model = ms.Model(data, "x" if effects else None, cuts=cuts, resolution=None, **options)
    given = dict(values or {})
    for hazard in model._spec.hazards:
        effect = (effects or {}).get(hazard.name, 0.0)
        # The baseline is stored at the centre of x. Move it, so that `hazards` hold at x = 0.
        shift = effect * hazard.centre[0] if effects else 0.0
        shift += spread * np.random.default_rng(hazard.target).standard_normal((draws, 1))
        given[f"log_hazard_{hazard.name}"] = np.log(list(pieces[hazard.name].values())) + shift
        if effects:
            given[f"beta_{hazard.name}"] = effect
    return with_draws(model, given, draws)


def first(draws):
    return draws.isel(chain=0, draw=0).to_numpy()


def rate(hazard, time):
    if not isinstance(hazard, dict):
        return hazard
    return hazard[max(left for left in hazard if left <= time)]


def generator(hazards, time, effects=None, x=0.0):
    size = 1 + max(int(name[-1]) for name in hazards)
    q = np.zeros((size, size))
    for name, hazard in hazards.items():
        q[int(name[0]), int(name[-1])] = rate(hazard, time) * np.exp(
            (effects or {}).get(name, 0) * x
        )
    return q - np.diag(q.sum(axis=1))


def cuts_between(hazards, start, end):
    cuts = {t for own in hazards.values() if isinstance(own, dict) for t in own if start < t < end}
    return [start, *sorted(cuts), end]


def solve(hazards, start, end, effects=None, x=0.0, discount=0.0):
    """By Kolmogorov's forward equations: P, the time in each state, and the moves a -> b."""
    size = len(generator(hazards, start))
    now = np.concatenate([np.eye(size).ravel(), np.zeros(size**2 + size**3)])
    grid = cuts_between(hazards, start, end)
    for left, right in zip(grid[:-1], grid[1:], strict=True):  # noqa: RUF007
        q = generator(hazards, left, effects, x)

        def slope(time, y, q=q):
            p, worth = y[: size**2].reshape(size, size), np.exp(-discount * (time - start))
            return np.concatenate([p @ q, worth * p, worth * p[:, :, None] * q], axis=None)

        now = solve_ivp(slope, (left, right), now, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    p, spent, moves = np.split(now, [size**2, 2 * size**2])
    return p.reshape(size, size), spent.reshape(size, size), moves.reshape(size, size, size)


def close(actual, desired, tolerance=1e-9):
    np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance)
