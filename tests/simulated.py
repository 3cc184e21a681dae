"""Studies with known truth, simulated with NumPy alone so that they check the package."""

import numpy as np
import pandas as pd


def illness_death(ill_after, death_after, sojourn, follow_up, **covariates):
    """Stays from the latent times of 0->1 and 0->2, and the length of the stay in state 1."""
    first = np.minimum(ill_after, death_after)
    follow_up = np.broadcast_to(follow_up, first.shape)
    target = np.where(first > follow_up, "cens", np.where(ill_after < death_after, "1", "2"))
    people = pd.DataFrame({"id": np.arange(len(first)), **covariates})
    healthy = people.assign(
        **{"from": "0", "to": target, "entry": 0.0, "exit": np.minimum(first, follow_up)}
    )
    end = first + sojourn
    ending = np.where(end > follow_up, "cens", "2")
    ill = people.assign(
        **{"from": "1", "to": ending, "entry": first, "exit": np.minimum(end, follow_up)}
    )
    return pd.concat([healthy, ill[target == "1"]], ignore_index=True)


def survival(time, follow_up=np.inf, entry=0.0, **covariates):
    """Stays of a two-state study. Those whose event precedes their entry are never seen."""
    leave = np.minimum(time, follow_up)
    columns = {"from": "0", "to": np.where(time > follow_up, "cens", "1"), "entry": entry}
    table = pd.DataFrame({"id": np.arange(len(time)), **columns, "exit": leave, **covariates})
    return table[table["entry"] < table["exit"]]
