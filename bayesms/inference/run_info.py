"""How a fit's draws were made, and whether its model can be fitted again."""

import sys
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Literal


def _versions() -> dict[str, str]:
    # A checkout that is not installed has no metadata.
    own = {"python": sys.version.split()[0], "bayesms": sys.modules["bayesms"].__version__}
    return own | {name: version(name) for name in ("pymc", "nutpie", "numba", "numpy")}


@dataclass(frozen=True)
class RunInfo:
    """A request to the sampler, which then fills in what it did. A saved fit keeps it."""

    method: Literal["nuts", "laplace", "pymc", "prior"] = "nuts"
    seed: int | None = None
    draws: int = 1000
    chains: int = 4
    tune: int = 400  # unknown if `may_be_extended`
    target_accept: float | None = None
    thin: int = 1
    sampler: str | None = None  # that "pymc" used, unless the draws came through `from_draws`
    fell_back: bool = False  # to nutpie's public interface
    bfmi: dict[str, float] = field(default_factory=dict)  # of the worst chain, by part
    pareto_k: float | None = None  # of the importance weights of "laplace"
    largest_weight: float = 1.0  # times their mean
    partitions: int = 0  # files, of which the fit's own data are then only a sample
    subjects: int = 0  # in those files
    analysis: str | None = None  # the text of the analysis file that asked for the fit
    versions: dict[str, str] = field(default_factory=_versions)

    @property
    def may_be_extended(self) -> bool:
        """Whether the draws may reflect priors or evidence that a refit would lack."""
        return self.method == "pymc" and self.sampler is None

    def again(self, seed: int) -> "RunInfo":
        """The request for a refit."""
        method = "nuts" if self.method == "pymc" else self.method
        return RunInfo(method, seed, self.draws, self.chains, self.tune)
