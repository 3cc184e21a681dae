"""`method="pymc"`: the model's graph, given to `pm.sample`."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pymc as pm
import xarray as xr
from arviz_base import convert_to_datatree

from bayesms.errors import ArgumentError, SamplingError, suggest
from bayesms.inference.backends.pymc_model import to_pymc
from bayesms.inference.run_info import RunInfo
from bayesms.specify.specification import Specification

# Each attempt compiles the graph again, so they are fewer than the kernel's.
_TARGET_ACCEPTANCE = (0.9, 0.99)
# On one stack or both, only PyMC's own samplers heed these.
_NEED_OWN_SAMPLER = {"step", "init", "initvals", "callback", "trace", "compile_kwargs", "backend"}
_REFUSED = {
    "model": "To sample a graph of your own, use pm.sample and Model.from_draws.",
    "var_names": "A fit needs every variable.",
    "return_inferencedata": "The draws are in fit.idata.",
}


def sample_graph(
    spec: Specification, run: RunInfo, keywords: Mapping[str, Any], progress: bool
) -> tuple[xr.DataTree, RunInfo]:
    """Unless the target acceptance is stated, a run that diverges is repeated with a higher one."""
    for name in keywords.keys() & _REFUSED.keys():
        raise ArgumentError(f"fit does not pass {name}= on to pm.sample. {_REFUSED[name]}")
    graph = to_pymc(spec, by_transition=False)
    sampler = _sampler(graph, keywords)
    settings = {
        "draws": run.draws,
        "tune": run.tune,
        "chains": run.chains,
        "random_seed": run.seed,
        "nuts_sampler": sampler,
        "progressbar": progress,
        "quiet": not progress,
        "compute_convergence_checks": False,  # the fit has its own
    }
    is_stated = run.target_accept is not None or "target_accept" in keywords.get("nuts", ())
    adapts = not is_stated and "step" not in keywords and bool(graph.continuous_value_vars)
    for target in _TARGET_ACCEPTANCE if adapts else (run.target_accept,):
        asked = {**settings, **keywords} | ({} if target is None else {"target_accept": target})
        tree = _sampled(graph, asked)
        statistics: Any = tree.children.get("sample_stats", {})
        if "diverging" not in statistics or not statistics["diverging"].any():
            break
    if "step" in keywords:
        sampler = getattr(keywords["step"], "__name__", "step")
    return tree, replace(run, sampler=sampler, target_accept=target)


def _sampler(graph: pm.Model, keywords: Mapping[str, Any]) -> str:
    """PyMC's own default differs between its versions."""
    own = keywords.keys() & _NEED_OWN_SAMPLER or graph.discrete_value_vars
    sampler = keywords.get("nuts_sampler") or ("pymc" if own else "nutpie")
    known = [*inspect.signature(pm.sample).parameters, "nuts"]
    # PyMC 5 drops these in silence, where its own samplers would refuse them.
    for name in keywords.keys() - known if sampler != "pymc" else ():
        raise ArgumentError(f"pm.sample takes no {name}= for {sampler}. {suggest(name, known)}")
    if "step" in keywords and not callable(keywords["step"]):
        raise ArgumentError(
            "A step method belongs to one graph, and fit builds its own. Give its class, as in "
            "step=pm.Slice, or a function without arguments that makes it."
        )
    return str(sampler)


def _sampled(graph: pm.Model, asked: dict[str, Any]) -> xr.DataTree:
    # pm.sample writes into the dicts that it is given.
    asked = {name: dict(v) if isinstance(v, dict) else v for name, v in asked.items()}
    try:
        with graph:
            made = {"step": asked["step"]()} if "step" in asked else {}
            return convert_to_datatree(pm.sample(**asked | made))
    except (TypeError, ValueError, ImportError) as error:
        raise ArgumentError(f"pm.sample cannot run as asked: {error}") from error
    except RuntimeError as error:
        raise SamplingError(
            f"PyMC could not sample the model ({str(error).strip().splitlines()[0]}). Look for "
            "covariates or offsets with extreme values, and for priors far from the data. "
            "model.to_pymc().debug() names a variable whose density is not finite."
        ) from error
