"""The methods paragraph, and all that is needed to repeat the analysis."""

from collections.abc import Iterator

import numpy as np

from bayesms.data.operations.as_dataset import fingerprint
from bayesms.predict.engines.large_cohort import APPROXIMATION
from bayesms.report.blocks import Block, Items, Table, Text
from bayesms.report.estimates import CURVE_DRAWS
from bayesms.report.findings import Findings
from bayesms.report.sections.methods_paragraph import paragraph


def blocks(findings: Findings) -> Iterator[Block]:
    run = findings.posterior.run
    yield Text(findings.display.reworded(paragraph(findings)), "manuscript")
    yield Text("Precision", "heading")
    yield Items(list(_precision(findings)))
    yield Text("To repeat this analysis", "heading")
    versions = (f"{name} {number}" for name, number in run.versions.items())
    rows = [
        ["Method", run.method],
        ["Seed", "not recorded" if run.seed is None else str(run.seed)],
        ["Versions", ", ".join(versions)],
        ["SHA-256 of the data", fingerprint(findings.spec.data_as_given)],
    ]
    yield Table("The run. The hash is of the data as read, not of their file.", ["", "Value"], rows)
    if run.analysis:
        yield Text("Save this analysis file beside the data, and give it to bayesms run.")
        yield Text(run.analysis, "code")
    else:
        yield Text("This fit was made in Python, and has no analysis file.")


def _precision(findings: Findings) -> Iterator[str]:
    total = int(np.prod(findings.posterior.shape))
    yield (
        "A table has one rounding, at which the Monte Carlo standard error of its typical entry is "
        "about two units of the last digit or less, but none is to tens. Ratios have two decimals. "
        "More digits are given where rounding would close an interval or turn a ratio into zero. "
        "Refits are rounded as for an effective sample size of 2,000."
    )
    if not findings.predicts:
        return
    tables = "all" if findings.table_draws == total else f"about {findings.table_draws:,} of the"
    curves = f"about {CURVE_DRAWS} of them, evenly spaced" if total > CURVE_DRAWS else "the same"
    yield f"Tables of probabilities and times use {tables} {total:,} draws, and curves {curves}."
    if findings.sample_size:
        yield (
            f"Averages are over {findings.sample_size} random subjects. That adds an error of at "
            f"most {0.5 / findings.sample_size**0.5:.2g} (a standard error) to a probability."
        )
    elif findings.sampling_error:
        yield (
            f"Averages over the subjects were {APPROXIMATION}. The error that remains in one draw "
            f"of a probability is at most about {findings.sampling_error:.1g}."
        )
