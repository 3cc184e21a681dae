"""Draw the figure on the README's first screen: ``python benchmarks/readme_figure.py``."""

from pathlib import Path

import bayesms as ms

TARGET = Path(__file__).resolve().parents[1] / "docs" / "images" / "probabilities.png"


def main() -> None:
    fit = ms.Model(ms.datasets.load("sir.cont"), "age + sex").fit(seed=1)
    axes = ms.plots.against_aalen_johansen(fit, times=30, from_state="ventilated")
    axes[0].figure.savefig(TARGET, dpi=100, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    main()
