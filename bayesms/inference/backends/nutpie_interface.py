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
from bayesms.numerics.density import DRAW_COUNTER, callbacks

# nutpie's names, and PyMC's.
_STATISTICS = {
    "diverging": "diverging",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
}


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
    buffer: Ints,
    size: int,
    initial_point: Callable[[int], Floats],
    report: Callable[[int], None],
    **settings: Any,
) -> tuple[Floats, dict[str, Any]]:
    """Sample a packed density: positions (chain, draw, coordinate) and the statistics.

    `report` is told the number of draws so far, warm-up included.
    """
    import_arviz()
    import nutpie

    buffer[DRAW_COUNTER] = 0
    model = _compiled_model(buffer, size, initial_point)
    try:
        sampler = nutpie.sample(
            model, progress_bar=False, blocking=False, return_raw_trace=True, **settings
        )
        trace = _wait(sampler, lambda: report(int(buffer[DRAW_COUNTER])))
    except RuntimeError as error:
        raise SamplingError(
            "The sampler found no point at which the likelihood is finite. Look for covariates "
            "or offsets with extreme values, and for priors far from the data."
        ) from error
    # nutpie's own conversion to ArviZ takes longer than a short run.
    draws, statistics = trace.get_arrow_trace()
    kept = settings["draws"]
    named = {new: _after_warm_up(statistics, old, kept) for old, new in _STATISTICS.items()}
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


def _compiled_model(buffer: Ints, size: int, initial_point: Callable[[int], Floats]) -> Any:
    """Hand nutpie the kernel as a C function, as it does itself with a compiled PyMC model.

    Its public route for a custom density goes through Python, on one core at a time.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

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
