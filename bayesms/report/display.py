"""How covariates, levels and terms are worded for a reader. No coordinate or key changes."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from bayesms.data.formulas.levels import find_levels, level_label
from bayesms.data.formulas.smooth import LINEAR
from bayesms.data.formulas.term_parts import Part, term_parts
from bayesms.errors import ArgumentError, suggest
from bayesms.predict.quantities.ratio_steps import steps_of
from bayesms.report.label_text import arrow, label_text
from bayesms.specify.specification import Specification

_PLURAL_TIMES = ("years", "months", "weeks", "days", "hours", "minutes")
_CODED_FACTOR = re.compile(r"\bC\((`[^`]*`|[\w.]+)(?:,[^()]*(?:\([^()]*\))?)?\)")
_NAME = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[\w.]+(?![\w.(])")
_CONTRAST = re.compile(r": ([^:=]+) = ([^\W\d].*) (minus|divided by) \1 = (.+)$")
# An argument, a call, a method or a module: what only the analyst can act on.
_SYNTAX = re.compile(r"\w=|\w\(\)|\b(?:bayesms|classical|model|fit|data)\.\w")


class Display:
    """`labels` are by covariate, or by level as in "sex=1". `per` is that of `hazard_ratios`."""

    def __init__(
        self, spec: Specification, labels: Any = None, units: Any = None, per: Any = None
    ) -> None:
        self.spec, self.steps, self.per = spec, steps_of(spec.hazards, per), dict(per or {})
        self.labels, self.units = _texts(labels, "labels"), _texts(units, "units")
        self._given_labels = labels
        self._levels: dict[str, dict[str, str]] = {}
        known = [*spec.data.covariates, *["entry_time"] * ("entry_time" in self.steps)]
        for key, text in [*self.labels.items()]:
            name, equals, value = (part.strip() for part in key.partition("="))
            if key not in known and equals and name in spec.data.covariates:
                self._levels.setdefault(name, {})[self._level_in_data(name, value)] = text
                del self.labels[key]
        for keyword, given in (("labels", self.labels), ("units", self.units)):
            for key in (key for key in given if key not in known):
                raise ArgumentError(
                    f'{keyword}= names "{key}", which is no covariate. {suggest(key, known)}'
                )

    def per_unit(self) -> "Display":
        """Without steps or units, for numbers that `per` does not scale, such as priors."""
        return Display(self.spec, self._given_labels)

    def name(self, column: str, unit: bool = False) -> str:
        own = f" ({self.units[column]})" if unit and column in self.units else ""
        return self.labels.get(column, column) + own

    def level(self, column: str, value: object) -> str:
        return self._levels.get(column, {}).get(level_label(value), level_label(value))

    def term(self, term: str, k: int | None = None) -> str:
        """``rx: Lev vs Obs``, or ``Age, per 10 years``. A reference may differ by transition."""
        chosen = self._terms if k is None else self._terms[k : k + 1]
        return next((own[term] for own in chosen if term in own), term)

    def origin(self, origin: str) -> str:
        """A term of the formula, with all its coefficients."""
        names = _CODED_FACTOR.sub(lambda match: match[1].strip("`"), origin).split(":")
        return " \N{MULTIPLICATION SIGN} ".join(map(self.name, names))

    def formula(self, formula: str) -> str:
        """With the labels of its covariates."""
        bare = _CODED_FACTOR.sub(lambda match: match[1], formula)
        return _NAME.sub(lambda match: self.labels.get(match[0].strip("`"), match[0]), bare)

    def title(self, title: str) -> str:
        """That of a result. A contrast of two named levels names their covariate once."""
        return _CONTRAST.sub(r": \2 \3 \4 (\1)", self.reworded(title))

    def references(self, column: str) -> set[str]:
        """The levels that a factor's hazard ratios are against."""
        terms = (parts for h in self.spec.hazards for parts in term_parts(h.design).values())
        return {p.reference for parts in terms for p in parts if p.column == column and p.reference}

    def label(self, value: object, dim: object) -> str:
        """One label of an array or a table."""
        if dim == "term":
            return self.term(str(value))
        if dim in self._levels:
            return self.level(str(dim), value)
        return label_text(self.spec.data, value, dim)

    def reworded(self, text: str) -> str:
        """A sentence of the package, with its terms and transitions as a reader knows them."""
        pattern, words = self._rewordings
        return _CODED_FACTOR.sub(
            lambda match: self.name(match[1].strip("`")), pattern.sub(lambda m: words[m[0]], text)
        )

    def plain(self, message: str) -> tuple[str, bool]:
        """The sentences of a message that hold no Python, and whether any was left out."""
        every = re.split(r"(?<=[.?]) (?=[A-Z\"]|\w+[=.]\S)", message)
        kept = [own for own in map(self.reworded, every) if not _SYNTAX.search(own)]
        return " ".join(kept), len(kept) < len(every)

    @cached_property
    def _rewordings(self) -> tuple[re.Pattern[str], dict[str, str]]:
        data = self.spec.data
        words = {f"{state}->{state}": f"staying in {state}" for state in data.states}
        words |= {name: arrow(data, k) for k, name in enumerate(data.transitions)}
        plain = self.per_unit() if self.per else self  # the numbers in a message are per unit
        words |= {t: plain.term(t) for h in self.spec.hazards for t in h.terms if "[" in t}
        words |= {f'"{name}"': f'"{label}"' for name, label in self.labels.items()}
        for name in self.spec.model.columns:
            words[f"{name} = "] = words[f"{name}="] = f"{self.name(name)} = "
            for level, label in self._levels.get(name, {}).items():
                words[f"{name} = {level}"] = words[f"{name}={level}"] = label
        # A level 1 is not the beginning of a level 10.
        ends = {key: r"(?!\w|\.\d)" * key[-1].isalnum() for key in words}
        choices = (re.escape(key) + ends[key] for key in sorted(words, key=len, reverse=True))
        return re.compile(rf"(?<!\w)(?:{'|'.join(choices)})"), words

    @cached_property
    def _terms(self) -> list[dict[str, str]]:
        data, found = self.spec.data, []
        for hazard in self.spec.hazards:
            own = {term: self._product(parts) for term, parts in term_parts(hazard.design).items()}
            if hazard.entry_time:
                name = self.labels.get("entry_time", "Time of entering the state")
                own["entry_time"] = name + self._per("entry_time", data.unit)
            if hazard.reference:
                own[f"vs {hazard.reference}"] = f"Baseline vs {label_text(data, hazard.reference)}"
            found.append(own)
        return found

    def _product(self, parts: tuple[Part, ...]) -> str:
        words = [self._part(part) for part in parts]
        if len(words) == 1:
            return words[0]
        return " \N{MULTIPLICATION SIGN} ".join(f"({own})" if " " in own else own for own in words)

    def _part(self, part: Part) -> str:
        name = part.expression
        if part.column is not None:
            levels = [self.level(part.column, own) for own in (part.index, part.reference) if own]
            return f"{self.name(part.column)}: {' vs '.join(levels)}"
        if part.index == LINEAR:
            return f"{', '.join(map(self.name, part.variables))}: slope of its curve"
        if part.index is not None:
            return f"{', '.join(map(self.name, part.variables))}: curve, part {part.index}"
        if part.variables != (name,):
            return (name[2:-1] if name.startswith("I(") else name) + self._per(name, None)
        values = self.spec.observed.frame[name].dropna()
        if name not in {*self.per, *self.units} and values.isin([0, 1]).all():
            one, zero = (self.level(name, values.dtype.type(value)) for value in (1, 0))
            return f"{self.name(name)}: {one} vs {zero}"
        return self.name(name) + self._per(name, self.units.get(name))

    def _per(self, name: str, unit: str | None) -> str:
        if (step := self.per.get(name, 1)) != 1:
            return f", per {step:,g} {unit or ''}".rstrip()
        return f", per {unit[:-1] if unit in _PLURAL_TIMES else unit}" if unit else ""

    def _level_in_data(self, name: str, value: str) -> str:
        levels = self.spec.data.frame[name].dropna().unique().tolist()
        if (place := find_levels([value], levels)[0]) < 0:
            choices = suggest(value, map(level_label, levels))
            raise ArgumentError(
                f'labels= names "{value}", which is no value of "{name}". {choices}'
            )
        return level_label(levels[place])


def _texts(given: Any, keyword: str) -> dict[str, str]:
    pairs = given.items() if isinstance(given, Mapping) else ()
    texts = all(isinstance(text, str) and text.strip() for pair in pairs for text in pair)
    if not (texts and isinstance(given, Mapping | None)):
        raise ArgumentError(f"{keyword}= is a dict of texts by covariate, not {given!r:.80}.")
    return dict(pairs)
