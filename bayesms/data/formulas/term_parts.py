"""Take the label of a coefficient apart, into the factors of the formula that it multiplies."""

import re
from dataclasses import dataclass

from bayesms.data.formulas.design import Design
from bayesms.data.formulas.formula import parse


@dataclass(frozen=True)
class Part:
    """One factor of a term: a number, a level of a `column`, or an element of a basis."""

    expression: str
    variables: tuple[str, ...]
    index: str | None = None  # what the label has in square brackets
    column: str | None = None  # whose level that is
    reference: str | None = None  # the level that it is compared with, if there is one


def term_parts(design: Design) -> dict[str, tuple[Part, ...]]:
    """By the label of each coefficient."""
    formula, factors = parse(design.formula)
    found = {}
    for term in formula:
        names = [factor.expr for factor in term.factors]
        pattern = re.compile(":".join(rf"{re.escape(n)}(?:\[(.*?)\])?" for n in names), re.DOTALL)
        own = (t for t, o in zip(design.terms, design.origins, strict=True) if o == str(term))
        indices = {label: match.groups() for label in own if (match := pattern.fullmatch(label))}
        for label, row in indices.items():
            parts = []
            for n, (name, index) in enumerate(zip(names, row, strict=True)):
                column = factors[name].levels_of if index is not None else None
                coded = {other[n] for other in indices.values()}
                left = [*{str(level) for level in design.levels.get(column or "", ())} - coded]
                reference = left[0] if len(left) == 1 else None
                parts.append(Part(name, factors[name].variables, index, column, reference))
            found[label] = tuple(parts)
    return found
