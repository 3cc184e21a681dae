import matplotlib
import matplotlib.pyplot as plt
import pytest

import bayesms as ms
from bayesms.report import page
from tests.report.reading import Report, study

matplotlib.use("agg")


@pytest.fixture(scope="session")
def fit():
    return ms.Model(study(), "arm + age", cuts=3).fit(seed=1, draws=500, progress=False)


@pytest.fixture(scope="session")
def checks(fit):
    return fit.check(draws=39)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def read_report(tmp_path_factory):
    """Write a report without drawing its panels, which takes most of the time, and read it."""

    def read(fit, **options):
        path = tmp_path_factory.mktemp("report") / "report.html"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(page, "_svg", lambda panel, prefix: "")
            return Report(fit.report(path, **{"checks": {}} | options))

    return read
