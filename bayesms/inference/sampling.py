"""Draw from the posterior with NUTS, or from the prior."""

import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from bayesms.errors import ArgumentError, ModelError
from bayesms.hazards.specification import Specification
from bayesms.hazards.whitening import WhitenedPart
from bayesms.inference.posterior import Posterior, draws_dataset, with_draw_numbers
from bayesms.inference.progress import progress_bar, say
from bayesms.inference.stacks import run_nutpie
from bayesms.numerics.arrays import Floats
from bayesms.numerics.compiled import available_cores
from bayesms.numerics.density import needs_compiling

MAX_STORED_VALUES = 500_000_000
# Few events give a log hazard a steep wall on one side. A part that diverges is sampled again
# with the next, smaller step.
_TARGET_ACCEPTANCE = (0.85, 0.95, 0.99, 0.998)
_COMBINED = {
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
) -> Posterior:
    """Run NUTS on each independent part of the model. It neither diagnoses nor warns."""
    seed = checked_seed(seed)
    check_counts(spec, draws=draws, chains=chains, tune=tune)
    if target_accept is not None and not (
        isinstance(target_accept, Real) and 0 < target_accept < 1
    ):
        raise ArgumentError(f"target_accept= lies between 0 and 1, but is {target_accept!r}.")
    check_proper(spec)
    if progress and needs_compiling():
        say("Compiling the model's kernel. This is needed once per installation.")
    targets = _TARGET_ACCEPTANCE if target_accept is None else (float(target_accept),)
    sets, per_part = spec.independent_parts(), chains * (tune + draws)
    lengths = {"draws": int(draws), "chains": int(chains), "tune": int(tune)}
    values, statistics, used = {}, [], []
    with progress_bar("Sampling", len(sets) * per_part, progress) as report:
        for index, transitions in enumerate(sets):
            part, rng = WhitenedPart(spec, transitions), np.random.default_rng([seed, index])

            def advance(done: int, before: int = index * per_part) -> None:
                report(before + done)

            positions, own, target = _sample_part(part, rng, targets, advance, lengths)
            values |= part.values(positions.reshape(-1, part.size))
            statistics.append(own)
            used.append(target)
    combined = {
        name: (("chain", "draw"), rule([own[name] for own in statistics], axis=0))
        for name, rule in _COMBINED.items()
    }
    groups = {
        "posterior": draws_dataset(spec, values, chains),
        "sample_stats": with_draw_numbers(xr.Dataset(combined)),
    }
    settings = run_settings("nuts", seed) | lengths | {"target_accept": max(used)}
    return Posterior(spec, xr.DataTree.from_dict(groups), settings)


def sample_prior(spec: Specification, *, seed: int | None = None, draws: int = 1000) -> Posterior:
    seed = checked_seed(seed)
    check_counts(spec, draws=draws)
    rng, values = np.random.default_rng(seed), {}
    for variable in spec.variables:
        scale = np.ones((draws, variable.size))
        if variable.scale is not None:
            values[variable.scale] = variable.scale_sd * np.abs(rng.standard_normal(draws))
            scale *= values[variable.scale][:, None]
        if variable.form == "horseshoe":
            values[variable.local_scale] = np.abs(rng.standard_cauchy(scale.shape))
            scale *= values[variable.local_scale]
        values[variable.name] = variable.draw(scale, rng)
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
    for variable in spec.variables:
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


def check_counts(spec: Specification, **counts: Any) -> None:
    for name, count in counts.items():
        least = 20 if name == "tune" else 1
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
            raise ArgumentError(f"{name}= is a whole number of at least {least}, not {count!r}.")
    per_chain = counts["draws"] + counts.get("tune", 0)
    stored = per_chain * counts.get("chains", 1) * sum(v.size for v in spec.variables)
    if stored > MAX_STORED_VALUES:
        raise ArgumentError(
            f"These draws would hold {stored:,} values; the limit is {MAX_STORED_VALUES:,}. "
            "Ask for fewer draws or chains."
        )


def check_proper(spec: Specification) -> None:
    """A flat prior on something that the data do not bound leaves nothing to sample."""
    flat = [variable for variable in spec.variables if not variable.is_proper]
    for variable in flat:
        for k in variable.transitions:
            name = spec.hazards[k].name
            if variable.role == "baseline" and variable.form == "flat":
                unbounded = (spec.pieces().loc[name, "events"] == 0).any()
            else:
                unbounded = any(note.startswith(f"{name} has no events") for note in spec.notes)
            if unbounded:
                raise ModelError(
                    f"{variable.name} has a flat prior, but {name} has a piece or a level without "
                    "events, so the posterior is improper. Use a proper prior, or fewer pieces."
                )


def run_settings(method: str, seed: int | None) -> dict[str, Any]:
    packages = ("bayesms", "pymc", "nutpie", "numba", "numpy")
    versions = {"python": sys.version.split()[0]} | {name: version(name) for name in packages}
    return {"method": method, "seed": seed, "versions": versions}


def _sample_part(
    part: WhitenedPart,
    rng: np.random.Generator,
    targets: Sequence[float],
    report: Callable[[int], None],
    lengths: dict[str, int],
) -> tuple[Floats, dict[str, Any], float]:
    width = np.where(np.arange(part.size) < part.scales, 0.5, 1.5)

    def initial_point(seed: int) -> Floats:
        return part.mode + np.random.default_rng(seed).uniform(-width, width)

    for target in targets:
        positions, statistics = run_nutpie(
            part.buffer,
            part.size,
            initial_point,
            report,
            seed=int(rng.integers(1, 2**62)),
            cores=min(lengths["chains"], available_cores()),
            target_accept=target,
            **lengths,
        )
        if not statistics["diverging"].any():
            break
    return positions, statistics, target
