"""What was imputed, beside what was known."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesms.report.blocks import Table, limited_table
from bayesms.report.findings import Findings
from bayesms.report.sections.baseline_table import at_entry, covariate_rows


def blocks(findings: Findings) -> Iterator[Table]:
    imputations, rows = findings.spec.imputations, []
    if imputations is None or not findings.posterior.is_pooled:
        return
    sets = [at_entry(imputations.completed(number)) for number in range(imputations.count)]
    for name in (name for name in imputations.rows if name in findings.spec.model.columns):
        filled = np.isin(np.arange(len(sets[0])), imputations.filled_subjects(name))
        known, imputed = sets[0][name][~filled], pd.concat([own[name][filled] for own in sets])
        rows.append(
            [f"{findings.display.name(name)}: subjects", f"{len(known):,}", f"{filled.sum():,}"]
        )
        described = covariate_rows(findings, name, [pd.concat([known, imputed]), known, imputed])
        rows += [[label, *(_share(cell) for cell in cells)] for label, _, *cells in described]
    caption = (
        f"The known values, and those of all {imputations.count} imputations: the median "
        "(quartiles), or the percentage. They differ where gaps go with the outcome or with other "
        "covariates."
    )
    if rows:
        yield limited_table(Table(caption, ["Imputed covariate", "Known", "Imputed"], rows), 100)


def _share(cell: str) -> str:
    """A count over all imputations is no number of subjects."""
    return cell.partition("(")[2].removesuffix(")") if cell.endswith("%)") else cell
