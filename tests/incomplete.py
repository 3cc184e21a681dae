"""Studies with gaps that depend on the outcome, so that complete cases are biased."""

from scipy.special import expit

from tests import weighted


def study(size, rng, lacking="z"):
    """The whole table, and the same with about 30% of z (continuous) or x (0 or 1) missing.

    The two are correlated. A gap is likelier after an early transition, and with the other one.
    """
    x = rng.integers(2, size=size)
    whole = weighted.population(size, rng, x, rng.normal(size=size) + 0.8 * (x - 0.5))
    first = whole[whole["from"] == "0"]
    early = (first["to"] != "cens") & (first["exit"] < 5)
    other = first["x"] - 0.5 if lacking == "z" else first["z"].clip(-1, 1) / 2
    gap = rng.random(size) < expit(-2.2 + early * (2.35 + 3 * other))
    return whole, whole.assign(**{lacking: whole[lacking].mask(gap.to_numpy()[whole["id"]])})
