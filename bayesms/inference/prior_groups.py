"""What a fit knows of its prior: its draws, and its density at the posterior's draws.

Where the prior is a user's code, the fit keeps both, as a saved fit cannot compute them.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesms.errors import ModelError
from bayesms.inference.posterior import Posterior, draws_dataset, with_draw_numbers
from bayesms.inference.run_info import RunInfo
from bayesms.numerics.arrays import Floats
from bayesms.process.priors import PriorBlock
from bayesms.specify.specification import Specification

_KEPT_DRAWS = 1000


def draw_prior(spec: Specification, seed: int, draws: int) -> Posterior:
    rng, values = np.random.default_rng(seed), dict[str, Floats]()
    for block in spec.model.blocks:
        values |= block.draw_all(draws, rng)
    idata = xr.DataTree.from_dict({"prior": draws_dataset(spec, values, chains=1)})
    return Posterior(spec, idata, RunInfo("prior", seed, draws, chains=1))


def prior_of(posterior: Posterior, seed: int, draws: int) -> Posterior:
    """At most `draws` draws. A prior that has none is refused."""
    if posterior.is_prior or "prior" not in posterior.idata.children:
        return draw_prior(posterior.spec, seed, draws)
    kept = posterior.idata["prior"].to_dataset().isel(draw=slice(draws))
    run = RunInfo("prior", seed, kept.sizes["draw"], chains=1)
    return Posterior(posterior.spec, xr.DataTree.from_dict({"prior": kept}), run)


def has_prior_draws(posterior: Posterior) -> bool:
    try:
        return bool(prior_of(posterior, 0, 1))
    except ModelError:
        return False


def log_prior(posterior: Posterior, block: PriorBlock) -> Floats:
    """The block's `stated_log_density` in each draw."""
    kept = posterior.idata.children.get("log_prior")
    if kept is not None and block.name in kept:
        return kept[block.name].to_numpy().ravel()
    names = map(str, posterior.dataset.data_vars)
    own = (name for name in names if name in (block.name, block.scale) or "::" in name)
    return block.stated_log_density({name: posterior.flat(name) for name in own})


def log_prior_group(posterior: Posterior, blocks: list[PriorBlock]) -> xr.Dataset:
    arrays = {b.name: log_prior(posterior, b).reshape(posterior.shape) for b in blocks}
    return with_draw_numbers(xr.Dataset({n: (("chain", "draw"), v) for n, v in arrays.items()}))


def with_prior_groups(posterior: Posterior) -> Posterior:
    if not (coded := [block for block in posterior.spec.model.blocks if block.codes]):
        return posterior
    tree, draws = posterior.idata.copy(), posterior.dataset
    tree["log_prior"] = xr.DataTree(log_prior_group(posterior, coded))
    with suppress(ModelError):
        prior = draw_prior(posterior.spec, posterior.run.seed or 0, _KEPT_DRAWS).dataset
        # A function's own variables take the dimensions that PyMC gave them.
        labelled = {name: (draws[name].dims, v.to_numpy()) for name, v in prior.items()}
        labels = draws.drop_dims(["chain", "draw"]).coords
        tree["prior"] = xr.DataTree(with_draw_numbers(xr.Dataset(labelled, labels)))
    return replace(posterior, idata=tree)
