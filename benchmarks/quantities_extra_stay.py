"""Why the model's extra stay on los.data is above the classical one.

Run: python benchmarks/quantities_extra_stay.py
"""

import numpy as np

import bayesms as ms
from bayesms import classical

SPREADINGS = 200


def spread_within_days(data, rng):
    """The same study with each transition at a random time of its day."""
    stays = data.stays
    stays["exit"] -= rng.random(len(stays))
    stays["entry"] = stays.groupby("id")["exit"].shift(fill_value=0.0)
    return ms.EventHistory.from_stays(stays, states=list(data.states))


def estimate(data):
    return float(classical.extra_length_of_stay(data).estimate)


def mean_hazards(fit, pieces):
    """The posterior mean of each piece, in the form that `ms.simulate` takes."""
    lefts = {name: own["left"].to_numpy() for name, own in pieces.groupby("transition")}
    means = {name: fit.hazards(left + 0.5).mean(["chain", "draw"]) for name, left in lefts.items()}
    return {
        name: dict(zip(lefts[name], means[name].sel(transition=name).values, strict=True))
        for name in fit.data.transitions
    }


def main():
    data, rng = ms.datasets.load("los.data"), np.random.default_rng(1)
    spread = [estimate(spread_within_days(data, rng)) for _ in range(SPREADINGS)]
    print(f"Classical, as recorded:                   {estimate(data):.2f}")
    print(f"Classical, times spread within their day: {np.mean(spread):.2f}")
    for name, resolution in (("days taken as exact", None), ("default", "auto")):
        model = ms.Model(data, resolution=resolution)
        fit = model.fit(seed=1, progress=False)
        row = ms.summarize(fit.extra_length_of_stay()).loc["all"]
        print(f"{f'Model, {name}:':42}{row['mean']:.2f} ({row.lower:.2f} to {row.upper:.2f})")
    hazards = mean_hazards(fit, model.pieces)
    print("Classical, on 300,000 stays simulated from the default model's mean hazards:")
    for name, step in (("exact times", None), ("whole days", 1)):
        study = ms.simulate(hazards, 300_000, censoring=data.end, resolution=step, seed=1)
        print(f"  {name + ':':40}{estimate(study):.2f}")


if __name__ == "__main__":
    main()
