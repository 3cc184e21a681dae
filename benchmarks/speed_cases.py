"""The work that `benchmarks.speed` times. Each case runs in a process of its own.

    python -m benchmarks.speed_cases CASE SEED

prints the case's figures as JSON on its last line.
"""

import json
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayesms as ms
from tests import reference
from tests.simulated import illness_death, survival


class Stopwatch:
    def __enter__(self):
        self.started = time.perf_counter()
        return self

    def __exit__(self, *_):
        self.seconds = time.perf_counter() - self.started


def timed_fit(model, seed, **options):
    from bayesms.inference.diagnostics import parameter_table

    with Stopwatch() as watch:
        fit = model.fit(seed=seed, progress=False, **options)
    ess = parameter_table(fit._posterior)["ess_bulk"].min()
    divergences = int(fit.idata["sample_stats"]["diverging"].sum())
    figures = {"seconds": watch.seconds, "ess": ess, "divergences": divergences}
    return fit, figures | {"ess_per_second": ess / watch.seconds}


def warm_up():
    """A first fit in this process, so that a timed one pays for no imports."""
    ms.Model(ms.datasets.load("fourD"), cuts=2).fit(seed=0, progress=False)


def pneumonia():
    return ms.Model(ms.EventHistory.from_stays(reference.stays("icu.pneu_3state")), "age + sex")


def split_rows():
    """For each transition of `pneumonia`: one row per stay and piece, for the baselines."""
    spec = pneumonia()._spec
    for k, hazard in enumerate(spec.hazards):
        rows, piece = spec.rows(k).split(hazard.cuts)
        age, male = (rows.matrix / hazard.spread).T
        columns = {"piece": piece, "event": rows.event.astype(int), "age": age, "male": male}
        yield pd.DataFrame(columns | {"exposure": rows.exit - rows.entry, "transition": k})


def ours(seed):
    """Unlike the baselines' times, this one includes importing nutpie and ArviZ."""
    return timed_fit(pneumonia(), seed)[1]


def plain_pymc(seed):
    """The same posterior as textbooks write it: split rows, Poisson, non-centred; with nutpie."""
    import arviz_stats
    import nutpie
    import pymc as pm
    from arviz_base import convert_to_datatree

    tables = list(split_rows())
    walks = [variable for variable in pneumonia()._spec.model.blocks if variable.form == "walk"]
    with Stopwatch() as watch, pm.Model() as model:
        for k, rows in enumerate(tables):
            share = rows.groupby("piece")["event"].sum().to_numpy() + 0.5
            share /= share.sum()
            level = pm.Normal(
                f"level{k}", np.log((rows.event.sum() + 0.5) / rows.exposure.sum()), 2
            )
            scale = walks[k].scales[0].floored(pm.HalfNormal(f"sigma{k}", 0.5))
            z = scale * pm.Normal(f"z{k}", shape=len(share) - 1)
            steps = pm.math.dot(np.linalg.cholesky(walks[k].step_covariance()), z)
            walk = pm.math.concatenate([[0.0], steps.cumsum()])
            log_hazard = pm.Deterministic(f"log_hazard{k}", level + walk - (walk * share).sum())
            risk = pm.math.dot(
                rows[["age", "male"]].to_numpy(), pm.Normal(f"beta{k}", 0, 2.5, shape=2)
            )
            mean = rows.exposure.to_numpy() * pm.math.exp(log_hazard[rows.piece.to_numpy()] + risk)
            pm.Poisson(f"events{k}", mean, observed=rows.event.to_numpy())
        compiled = nutpie.compile_pymc_model(model)
        trace = nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False)
    tree = convert_to_datatree(trace)
    names = [f"{name}{k}" for name in ("sigma", "log_hazard", "beta") for k in range(len(tables))]
    ess = min(float(v.min()) for v in arviz_stats.ess(tree, var_names=names).data_vars.values())
    divergences = int(tree["sample_stats"]["diverging"].sum())
    figures = {"seconds": watch.seconds, "ess": ess, "divergences": divergences}
    return figures | {"ess_per_second": ess / watch.seconds}


RSTANARM = """
suppressMessages(library(rstanarm))
given <- commandArgs(TRUE)
rows <- read.csv(given[1])
seconds <- system.time(fits <- lapply(split(rows, rows$transition), function(part)
    stan_glm(event ~ 0 + factor(piece) + age + male, family = poisson, data = part,
             offset = log(exposure * sum(event) / sum(exposure)), prior = normal(0, 2.5),
             chains = 4, cores = 2, seed = as.integer(given[2]), refresh = 0)))
ess <- sapply(fits, function(fit) min(apply(as.array(fit), 3, rstan::ess_bulk)))
cat(seconds[["elapsed"]], min(ess))
"""


def rstanarm(seed):
    """Split rows with independent pieces around the crude rate. Needs Debian's r-cran-rstanarm.

    An intercept would be the first piece, which has no events, and would slow Stan severalfold.
    """
    with tempfile.TemporaryDirectory() as folder:
        rows, script = Path(folder, "rows.csv"), Path(folder, "fit.R")
        pd.concat(split_rows()).to_csv(rows, index=False)
        script.write_text(RSTANARM)
        printed = subprocess.check_output(["Rscript", script, rows, str(seed)], text=True)
    seconds, ess = map(float, printed.split()[-2:])
    return {"seconds": seconds, "ess": ess, "ess_per_second": ess / seconds}


def second_fit(seed):
    from numba.core import event

    pneumonia().fit(seed=seed, progress=False)
    chosen = {"step_size": ms.priors.HalfNormal(0.3)}
    with event.install_recorder("numba:compile") as recorder:
        model = ms.Model(ms.datasets.load("sir.cont"), "age * sex", cuts=9, priors=chosen)
        figures = timed_fit(model, seed)[1]
    return figures | {"compilations": len(recorder.buffer)}


def product_integral(seed):
    """P(0, 30) for 1,313 subjects and 4,000 draws, against expm on a sample of the same steps."""
    from bayesms.predict.engines import large_cohort

    large_cohort.MOST_PROFILES = np.inf  # or most of the steps that are counted would not be taken
    model = pneumonia()
    fit = model.fit(seed=seed, progress=False)
    people = model.data.stays.drop_duplicates("id")[["age", "sex"]]
    grid = np.append(np.unique(model.pieces.query("left < 30")["left"]), 30)
    rates = fit.hazards(grid[1:], covariates=people[:50], draws=40).transpose(..., "transition")
    amounts = (rates.to_numpy() * np.diff(grid)[:, None]).reshape(-1, 3)
    generators = np.zeros((len(amounts), 3, 3))
    generators[:, [0, 0, 1], [1, 2, 2]] = amounts
    generators[:, [0, 1], [0, 1]] = -generators.sum(axis=2)[:, :2]
    with Stopwatch() as theirs:
        expm(generators)
    fit.state_probabilities([30], draws=4)
    with Stopwatch() as watch:
        fit.state_probabilities([30])
    step = watch.seconds / (len(people.drop_duplicates()) * 4000 * (len(grid) - 1))
    baseline = theirs.seconds / len(amounts)
    return {"ns_per_step": 1e9 * step, "expm_ns": 1e9 * baseline, "ratio": baseline / step}


def eight_state_model(seed, subjects=20_000):
    rng = np.random.default_rng(seed)
    edges = [(a, b) for a in range(6) for b in (a + 1, 7)] + [(1, 0), (2, 1), (3, 2)]
    x = rng.normal(size=(subjects, 10))
    rate = np.exp(x @ rng.normal(0, 0.15, (10, 15))) * [
        0.15 if b != a + 1 else 0.6 for a, b in edges
    ]
    who, state, now, tables = np.arange(subjects), np.zeros(subjects, int), np.zeros(subjects), []
    source, target = np.transpose(edges)
    while len(who):
        waits = np.where(source == state[:, None], rng.exponential(1 / rate[who]), np.inf)
        leave, reached = now + waits.min(axis=1), target[waits.argmin(axis=1)]
        columns = {"id": who, "from": state, "to": np.where(leave > 8, "cens", reached.astype(str))}
        tables.append(pd.DataFrame(columns | {"entry": now, "exit": np.minimum(leave, 8)}))
        on = (leave < 8) & (reached < 6)
        who, state, now = who[on], reached[on], leave[on]
    table = pd.concat(tables, ignore_index=True)
    covariates = {f"x{j}": x[table["id"], j] for j in range(10)}
    data = ms.EventHistory.from_stays(table.assign(**covariates))
    return ms.Model(data, " + ".join(covariates))


def eight_states(seed):
    return timed_fit(eight_state_model(seed), seed)[1]


def cohort(seed, subjects, rarity=1.0, **further):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(5, subjects))
    times = rng.exponential(size=(3, subjects)) / np.exp([0.5, -0.3, 0.2, 0.1, 0] @ x)
    latent = rarity * 6 * times[0], 4 * times[1] ** 0.7, 2 * times[2]
    covariates = {f"x{j}": values for j, values in enumerate(x)}
    table = illness_death(*latent, rng.uniform(1, 6, subjects), **covariates, **further)
    return ms.EventHistory.from_stays(table), " + ".join(covariates)


def million(seed):
    data, formula = cohort(seed, 1_000_000)
    with Stopwatch() as watch:
        fit, figures = timed_fit(ms.Model(data, formula), seed, method="laplace")
    return figures | {"seconds": watch.seconds, "pareto_k": fit._posterior.run.pareto_k}


def million_checked(seed):
    fit = ms.Model(*cohort(seed, 1_000_000)).fit(seed=seed, method="laplace", progress=False)
    with Stopwatch() as averaging:
        averaged = fit.state_probabilities([1, 2, 5])
    with Stopwatch() as checking:
        checks = fit.check()
    with Stopwatch() as leaving_out:
        fit.loo()
    with Stopwatch() as reporting, tempfile.TemporaryDirectory() as folder:
        fit.report(Path(folder, "report.html"), checks=checks)
    return {
        "averaging": averaging.seconds,
        "error_in_sd": averaged.attrs["simulation_error"] / averaged.std(("chain", "draw")).max(),
        "check": checking.seconds,
        "loo": leaving_out.seconds,
        "report": reporting.seconds,
    }


def partitions(seed, files=20, each=100_000):
    """Two million subjects on a local Dask cluster. The peak is that of the largest process."""
    from dask.distributed import Client, LocalCluster

    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    cluster = LocalCluster(**local)
    with tempfile.TemporaryDirectory() as folder, cluster:
        for number in range(files):
            sample, formula = cohort([seed, number], each)
            stays = sample.stays
            stays.assign(id=stays["id"] + number * each).to_parquet(f"{folder}/{number}.parquet")
        with Client(cluster) as client:
            options = {"method": "laplace", "partitions": folder, "executor": client}
            return timed_fit(ms.Model(sample, formula), seed, **options)[1]


def laplace_against_nuts(seed):
    model = ms.Model(*cohort(seed, 20_000, rarity=200))
    fits = [model.fit(seed=seed, method=m, progress=False) for m in ("laplace", "nuts")]
    whom = {"covariates": {f"x{j}": 0.5 for j in range(5)}}
    tables = [
        pd.concat([
            ms.summarize(np.log(fit.hazard_ratios())).reset_index(drop=True),
            ms.summarize(fit.state_probabilities([0.5, 2, 5], **whom)).reset_index(drop=True),
        ])
        for fit in fits
    ]  # fmt: skip
    widths = [table["upper"] - table["lower"] for table in tables]
    return {
        "rarest_events": int(model.data.counts()["events"].min()),
        "mean_gap_in_sd": (abs(tables[0]["mean"] - tables[1]["mean"]) / tables[1]["sd"]).max(),
        "width_gap": abs(widths[0] / widths[1] - 1).max(),
        "pareto_k": fits[0]._posterior.run.pareto_k,
    }


def categorical(seed, stays, cuts=None):
    """The default cuts grow with the events, so only given cuts compare like with like."""
    from bayesms.inference.backends.nuts import sample_part
    from bayesms.inference.backends.whitening import WhitenedPart
    from bayesms.inference.run_info import RunInfo

    warm_up()
    rng = np.random.default_rng(seed)
    stage, sex = rng.integers(4, size=stays), rng.integers(2, size=stays)
    days = np.ceil(300 * rng.weibull(1.3, stays) / np.exp(0.3 * stage - 0.2 * sex))
    table = survival(days, 730.0, stage=pd.Categorical(stage), sex=sex)
    with Stopwatch() as reading:
        data = ms.EventHistory.from_stays(table)
    with Stopwatch() as reducing:
        part = WhitenedPart(ms.Model(data, "stage + sex", cuts=cuts)._spec, [0])
    with Stopwatch() as sampling:
        sample_part(part, RunInfo(), rng, lambda _: None, refine=True)
    times = {"reading": reading.seconds, "reducing": reducing.seconds, "sampling": sampling.seconds}
    return times | {"parameters": part.size}


def centres(seed, **options):
    warm_up()
    rng = np.random.default_rng(seed)
    centre, x = rng.integers(100, size=20_000), rng.normal(size=(2, 20_000))
    times = rng.exponential(size=(3, 20_000)) / np.exp(rng.normal(0, 0.4, 100)[centre] + 0.3 * x[0])
    table = illness_death(*times * [[6], [4], [2]], 5.0, x0=x[0], x1=x[1], centre=centre)
    return timed_fit(ms.Model(ms.EventHistory.from_stays(table), "x0 + x1", **options), seed)[1]


def frailties(seed):
    warm_up()
    data, formula = cohort(seed, 400)
    return timed_fit(ms.Model(data, formula, random_effects={"id": [data.transitions]}), seed)[1]


def varying_effect_memory(seed):
    from bayesms.inference.backends.whitening import WhitenedPart

    warm_up()
    (data, formula), peaks = cohort(seed, 100_000), {}
    varying = {"time_varying": "x0", "effect_cuts": 50}
    for name, options in (("constant_mb", {}), ("fifty_pieces_mb", varying)):
        tracemalloc.start()
        spec = ms.Model(data, formula, **options)._spec
        parts = [WhitenedPart(spec, transitions) for transitions in spec.model.independent_parts()]
        peaks[name] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        del parts
    return peaks


CASES = {
    "ours": ours,
    "plain_pymc": plain_pymc,
    "rstanarm": rstanarm,
    "second_fit": second_fit,
    "product_integral": product_integral,
    "eight_states": eight_states,
    "million": million,
    "million_checked": million_checked,
    "partitions": partitions,
    "laplace_against_nuts": laplace_against_nuts,
    "stays_10k": lambda seed: categorical(seed, 10_000),
    "stays_1m": lambda seed: categorical(seed, 1_000_000),
    "stays_10m": lambda seed: categorical(seed, 10_000_000),
    "same_cuts_10k": lambda seed: categorical(seed, 10_000, cuts=20),
    "same_cuts_1m": lambda seed: categorical(seed, 1_000_000, cuts=20),
    "same_cuts_10m": lambda seed: categorical(seed, 10_000_000, cuts=20),
    "no_centres": centres,
    "centres": lambda seed: centres(seed, random_effects="centre"),
    "frailties": frailties,
    "varying_effect_memory": varying_effect_memory,
}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]](int(sys.argv[2])), default=float))
