"""The result that a user holds: draws, the questions they answer, and their checks."""

import html
import os

import xarray as xr

from bayesms.data import EventHistory
from bayesms.errors import counted
from bayesms.inference import diagnostics, storage
from bayesms.report.methods import Reporting


class Fit(Reporting):
    """Draws from `Model.fit`, `Model.sample_prior` or `bayesms.load`."""

    @property
    def idata(self) -> xr.DataTree:
        """The draws in ArviZ's groups. With ArviZ 0.23, convert it by ``az.from_datatree``."""
        return self._posterior.idata

    @property
    def data(self) -> EventHistory:
        return self._posterior.spec.data

    @property
    def seed(self) -> int | None:
        """The seed that reproduces these draws."""
        return self._posterior.settings.get("seed")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which ArviZ and `bayesms.load` open.

        The file holds the subjects' data, so protect it as you do the data. An earlier file is
        replaced only once the new one is whole.
        """
        storage.save(self._posterior, path)

    def __repr__(self) -> str:
        posterior, (chains, draws) = self._posterior, self._posterior.shape
        kind = "Prior" if posterior.is_prior else "Posterior"
        lines = [
            f"{kind} of {counted(len(self.data.transitions), 'transition')} in "
            f"{counted(self.data.n_subjects, 'subject')}: {counted(chains, 'chain')} of "
            f"{counted(draws, 'draw')}, seed {self.seed}"
        ]
        if not posterior.is_prior:
            lines.append(diagnostics.verdict(posterior))
        return "\n".join([*lines, *posterior.spec.notes])

    def _repr_html_(self) -> str:
        return f"<pre style='white-space: pre-wrap'>{html.escape(repr(self))}</pre>"


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file from `Fit.save`. It needs neither the original data nor sampling."""
    return Fit(storage.load(path))
