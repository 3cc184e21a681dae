"""The one place that knows nutpie's interface, which differs between the two PyMC stacks."""

import contextlib
import dataclasses
import importlib
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesms.errors import SamplingError
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.likelihoods.density import (
    CALLBACK_SIGNATURES,
    DRAW_COUNTER,
    callbacks,
    sampler_density,
    sampler_position,
)

# nutpie's names, and PyMC's.
STATISTICS = {
    "diverging": "diverging",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
FALLBACK = (
    "This version of nutpie has changed the interface through which bayesms hands it compiled "
    "code, so its public one was used. The posterior is the same, but sampling takes about twice "
    'as long, on one core. Upgrade bayesms, or install "nutpie<0.17".'
)
Start = Callable[[int], Floats]  # from a seed
Trace = tuple[Floats, dict[str, Any]]  # positions (chain, draw, coordinate), and the statistics


def import_arviz() -> None:
    """Call this before importing nutpie or PyMC, which import ArviZ.

    ArviZ 0.23 announces its successor, and fails unless it can note that in the user's cache.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            importlib.import_module("arviz")
        except OSError:
            from unittest.mock import patch

            with (
                tempfile.TemporaryDirectory() as folder,
                patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                importlib.import_module("arviz")


def run_nutpie(
    buffer: Ints, size: int, initial_point: Start, report: Callable[[int], None], **settings: Any
) -> tuple[Floats, dict[str, Any], bool]:
    """Sample a packed density: its trace, and whether that took nutpie's public interface.

    `report` is told the number of draws so far, warm-up included.
    """
    import_arviz()
    import nutpie

    def run(model: Any, **more: Any) -> Any:
        buffer[DRAW_COUNTER] = 0
        sampler = nutpie.sample(model, progress_bar=False, blocking=False, **settings, **more)
        return _wait(sampler, lambda: report(int(buffer[DRAW_COUNTER])))

    # A private interface may change in any way. Other failures recur below.
    with contextlib.suppress(Exception):
        trace = run(_compiled_model(buffer, size, initial_point), return_raw_trace=True)
        return *_from_arrow(trace, settings["draws"]), False
    try:
        return *_from_arviz(run(_python_model(buffer, size, initial_point))), True
    except RuntimeError as error:
        raise SamplingError(
            "The sampler found no point at which the likelihood is finite. Look for covariates "
            "or offsets with extreme values, and for priors far from the data."
        ) from error


def _from_arviz(trace: Any) -> Trace:
    found = trace["sample_stats"]
    named = {new: found[old if old in found else new].to_numpy() for old, new in STATISTICS.items()}
    return trace["posterior"]["position"].to_numpy(), named


def _from_arrow(trace: Any, kept: int) -> Trace:
    """nutpie's own conversion to ArviZ takes longer than a short run."""
    draws, statistics = trace.get_arrow_trace()
    named = {new: _after_warm_up(statistics, old, kept) for old, new in STATISTICS.items()}
    return _after_warm_up(draws, "position", kept), named


def _after_warm_up(chains: list[Any], name: str, draws: int) -> Any:
    """One column of each chain's Arrow batch, as (chain, draw) or (chain, draw, coordinate)."""
    import pyarrow  # nutpie's own dependency

    columns = [pyarrow.array(chain.column(name))[-draws:] for chain in chains]
    if hasattr(columns[0], "flatten"):
        return np.array([column.flatten().to_numpy().reshape(draws, -1) for column in columns])
    return np.array([column.to_numpy(zero_copy_only=False) for column in columns])


def _wait(sampler: Any, tick: Callable[[], None]) -> Any:
    try:
        while True:
            with contextlib.suppress(TimeoutError):
                return sampler.wait(timeout=0.1)
            tick()
    except KeyboardInterrupt:
        sampler.cancel()
        raise


def _python_model(buffer: Ints, size: int, initial_point: Start) -> Any:
    """The public route for a custom density, which goes through Python, on one core at a time."""
    from nutpie.compiled_pyfunc import from_pyfunc

    def keep(point: Floats) -> dict[str, Floats]:
        buffer[DRAW_COUNTER] += 1
        return {"position": sampler_position(point, buffer)}

    return from_pyfunc(
        size,
        lambda: lambda point: sampler_density(point, buffer),
        lambda *_seeds: keep,
        [np.dtype(float)],
        [(size,)],
        ["position"],
        make_initial_point_fn=initial_point,
    )


def _compiled_model(buffer: Ints, size: int, initial_point: Start) -> Any:
    """Hand nutpie the kernel as a C function, as it does itself with a compiled PyMC model."""
    from nutpie.compile_pymc import CompiledPyMCModel, _make_c_expand_func, _make_c_logp_func

    # Called with other arguments than it expects, a C function crashes and does not raise.
    theirs = (
        _make_c_logp_func(size, None, buffer, [], {})[1],
        _make_c_expand_func(size, size, None, buffer, [], {})[1],
    )
    if theirs != CALLBACK_SIGNATURES:
        raise TypeError("nutpie calls its C functions in another way")
    density, keep_position = callbacks()
    unused = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    needed = {
        "dims": {},
        "compiled_logp_func": density,
        "compiled_expand_func": keep_position,
        "initial_point_func": initial_point,
        "user_data": buffer,
        "n_expanded": size,
        "shape_info": (["position"], [np.s_[:size]], [(size,)]),
        "_n_dim": size,
        "_shapes": {"position": (size,)},
        "_coords": {},
    }
    return CompiledPyMCModel(**(unused | needed))
