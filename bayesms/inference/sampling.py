"""Draw from the posterior with NUTS, or from the prior."""

import sys
import time
from collections.abc import Iterator
from importlib.metadata import version
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from bayesms.errors import ArgumentError, ModelError
from bayesms.inference.backends.laplace import Expansion
from bayesms.inference.backends.nuts import Draws, Run, sample_part
from bayesms.inference.backends.whitening import WhitenedPart
from bayesms.inference.posterior import Posterior, draws_dataset, with_draw_numbers
from bayesms.inference.progress import progress_bar, say
from bayesms.numerics.compiled import available_cores
from bayesms.numerics.density import log_density
from bayesms.process.priors import FlatBlock, PriorBlock
from bayesms.specify.caveats import levels_without_events
from bayesms.specify.specification import Specification

MAX_STORED_VALUES = 500_000_000
_TYPICAL_STEPS = 10  # leapfrog steps per draw
_SLOW_MINUTES = 2
_MANY_ROWS = 50_000
_COMBINED: dict[str, Any] = {
    "diverging": np.any,
    "reached_max_treedepth": np.any,
    "tree_depth": np.max,
    "step_size": np.min,
    "acceptance_rate": np.mean,
    "lp": np.sum,
    "energy": np.sum,
    "n_steps": np.sum,
}


def sample_posterior(
    spec: Specification,
    *,
    seed: int | None = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int = 400,
    target_accept: float | None = None,
    progress: bool = False,
    refine: bool = False,
    likelihood: Expansion | None = None,
) -> Posterior:
    """Run NUTS on each independent part of the model. It never warns.

    With `refine`, a part that mixes poorly is run for longer and thinned. With `likelihood`,
    NUTS runs on that approximation, and importance weights correct its draws.
    """
    seed = checked_seed(seed)
    check_counts(spec, draws=draws, chains=chains, tune=tune)
    run = Run(int(draws), int(chains), int(tune), checked_target(target_accept), refine)
    check_proper(spec)
    if likelihood is None:
        parts = [WhitenedPart(spec, transitions) for transitions in spec.model.independent_parts()]
    else:
        parts = likelihood.parts()
    if progress and likelihood is None:
        _announce_if_slow(parts, run)

    results: list[Draws] = []
    with progress_bar("Sampling", len(parts), progress) as report:
        for index, part in enumerate(parts):
            rng = np.random.default_rng([seed, index])
            results.append(sample_part(part, run, rng, lambda share: report(len(results) + share)))
    settings = run_settings("nuts" if likelihood is None else "laplace", seed)
    if likelihood is not None:
        results, weights = likelihood.correct(parts, results, np.random.default_rng(seed), progress)
        settings |= weights
    settings |= {
        "draws": run.draws,
        "chains": run.chains,
        "tune": run.tune,
        "target_accept": max(result.target_accept for result in results),
        "thin": max(result.thin for result in results),
    }
    return _assembled(spec, parts, results, settings)


def _assembled(
    spec: Specification, parts: list[WhitenedPart], results: list[Draws], settings: dict[str, Any]
) -> Posterior:
    values: dict[str, Any] = {}
    for part, result in zip(parts, results, strict=True):
        values |= part.values(result.positions.reshape(-1, part.size))
    statistics = {
        name: (("chain", "draw"), rule([result.statistics[name] for result in results], axis=0))
        for name, rule in _COMBINED.items()
    }
    groups = {
        "posterior": draws_dataset(spec, values, settings["chains"]),
        "sample_stats": with_draw_numbers(xr.Dataset(statistics)),
    }
    posterior = Posterior(spec, xr.DataTree.from_dict(groups), settings)
    for result in results:
        posterior.diagnostics.update(result.diagnostics)
    return posterior


def _announce_if_slow(parts: list[WhitenedPart], run: Run) -> None:
    started = time.perf_counter()
    for part in parts:
        log_density(part.mode, part.buffer)
    gradients = _TYPICAL_STEPS * (run.tune + run.draws) * -(-run.chains // available_cores())
    minutes = (time.perf_counter() - started) * gradients / 60
    if minutes > _SLOW_MINUTES and sum(part.rows for part in parts) > _MANY_ROWS:
        say(
            f'NUTS will take roughly {minutes:.0f} minutes on these data. method="laplace" is far '
            "quicker, and says whether its approximation can be trusted."
        )


def sample_prior(spec: Specification, *, seed: int | None = None, draws: int = 1000) -> Posterior:
    seed = checked_seed(seed)
    check_counts(spec, draws=draws)
    rng, values = np.random.default_rng(seed), dict[str, Any]()
    for block in spec.model.blocks:
        values |= block.draw_all(draws, rng)
    idata = xr.DataTree.from_dict({"prior": draws_dataset(spec, values, chains=1)})
    return Posterior(spec, idata, run_settings("prior", seed) | {"draws": int(draws), "chains": 1})


def adopt_draws(spec: Specification, idata: Any) -> Posterior:
    """Draws that PyMC made of this model, on either stack."""
    from arviz_base import convert_to_datatree

    try:
        tree = convert_to_datatree(idata)
        draws = tree["posterior"].to_dataset()
    except (KeyError, TypeError, ValueError):
        raise ArgumentError(
            "from_draws takes the result of pm.sample, with its posterior."
        ) from None
    for variable in spec.model.blocks:
        present = variable.name in draws and (variable.scale is None or variable.scale in draws)
        if not present or tuple(draws[variable.dim].to_numpy()) != variable.labels:
            raise ArgumentError(
                f'These draws lack this model\'s "{variable.name}". Sample the result of to_pymc() '
                "of the same Model."
            )
    kept = [name for name in draws.data_vars if not str(name).endswith("__")]
    groups = {"posterior": with_draw_numbers(draws[kept])}
    if "sample_stats" in tree.children:
        statistics = tree["sample_stats"].to_dataset()
        known = statistics[[name for name in _COMBINED if name in statistics]]
        groups["sample_stats"] = with_draw_numbers(known) if known else known
    groups = {name: group.drop_attrs() for name, group in groups.items()}
    lengths = {"draws": draws.sizes["draw"], "chains": draws.sizes["chain"]}
    return Posterior(spec, xr.DataTree.from_dict(groups), run_settings("pymc", None) | lengths)


def checked_seed(seed: Any) -> int:
    """The seed, or a fresh one, so that every result records how to reproduce it."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise ArgumentError(f"seed= is a whole number of at least 0, not {seed!r}.")
    return int(seed)


def checked_target(target: Any) -> float | None:
    if target is not None and not (isinstance(target, Real) and 0 < float(target) < 1):
        raise ArgumentError(f"target_accept= lies between 0 and 1, but is {target!r}.")
    return None if target is None else float(target)


def check_counts(spec: Specification, **counts: Any) -> None:
    for name, count in counts.items():
        least = 20 if name == "tune" else 1
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
            raise ArgumentError(f"{name}= is a whole number of at least {least}, not {count!r}.")
    per_chain = counts["draws"] + counts.get("tune", 0)
    stored = per_chain * counts.get("chains", 1) * sum(v.size for v in spec.model.blocks)
    if stored > MAX_STORED_VALUES:
        raise ArgumentError(
            f"These draws would hold {stored:,} values; the limit is {MAX_STORED_VALUES:,}. "
            "Ask for fewer draws or chains."
        )


def check_proper(spec: Specification) -> None:
    """A flat prior on something that the data do not bound leaves nothing to sample."""
    for variable in (v for v in spec.model.blocks if not v.is_proper):
        if variable.role == "baseline" and isinstance(variable, FlatBlock):
            name = spec.hazards[variable.transitions[0]].name
            unbounded = [name] * bool((spec.pieces().loc[name, "events"] == 0).any())
        else:
            unbounded = [spec.hazards[k].name for k in _without_events(spec, variable)]
        for name in unbounded:
            raise ModelError(
                f"{variable.name} has a flat prior, but {name} has a piece or a level without "
                "events, so the posterior is improper. Use a proper prior, or fewer pieces."
            )


def _without_events(spec: Specification, variable: PriorBlock) -> Iterator[int]:
    """A transition for each element of a variable that the events of no transition bound."""
    rows = {k: spec.rows(k) for k in variable.transitions}
    lacking = {k: levels_without_events(spec.hazards[k], rows[k], spec.observed) for k in rows}

    def is_bounded(k: int, slot: int) -> bool:
        hazard = spec.hazards[k]
        terms = np.nonzero(hazard.coefficient_slots == slot)[1]
        names = (
            name for j in terms for name in hazard.design.variables_of.get(hazard.origins[j], ())
        )
        return bool(rows[k].event.any()) and not any(name in lacking[k] for name in names)

    for element in range(variable.size):
        uses = variable.uses[variable.uses[:, 0] == element]
        if not any(is_bounded(k, slot) for _, k, slot in uses):
            yield int(uses[0, 1])


def run_settings(method: str, seed: int | None) -> dict[str, Any]:
    packages = ("bayesms", "pymc", "nutpie", "numba", "numpy")
    versions = {"python": sys.version.split()[0]} | {name: version(name) for name in packages}
    return {"method": method, "seed": seed, "versions": versions}
