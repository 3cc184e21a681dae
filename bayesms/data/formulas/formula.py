"""Parse a formula, and allow only the syntax that `expression` can compute.

formulaic expands the terms. Their factors are read here, and are never run as Python, as formulas
also come from analysis files and saved fits.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term

from bayesms.data.formulas import expression
from bayesms.data.formulas.smooth import KNOTS
from bayesms.errors import ModelError, listing

MAX_CHARACTERS = 10_000
MAX_EXPANDED_TERMS = 5_000
MAX_POWER = 10
MAX_BASIS_SIZE = 50

_CODINGS = {"contr.treatment", "Treatment"}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False", "None": "None"}
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_FORMULA_TOKEN = re.compile(rf"{_QUOTED}|%in%|[\w.]+\(?|.", re.DOTALL)
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_FACTOR_TOKEN = re.compile(rf"{_QUOTED}|(?P<number>{_NUMBER})|(?P<name>[\w.]+)|!=|\s|.")


class Format1Formula(str):
    """The formula of a fit of format 1, which keeps its meaning wherever it is passed.

    There a sum of conditions is true if any is, and a minus negates one.
    """


@dataclass(frozen=True)
class Factor:
    """What one factor of a formula reads, and how many columns it may become."""

    variables: tuple[str, ...]
    tree: ast.expr | None = None  # the intercept has none
    levels_of: str | None = None  # the column whose levels it codes, if that is a factor
    forced: bool = False  # written C(column), so numbers are levels too
    width: int = 1

    @property
    def is_smooth(self) -> bool:
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) == "s"


def parse(text: str) -> tuple[Any, dict[str, Factor]]:
    """The formulaic formula, with an intercept, and each of its checked factors by label."""
    if not isinstance(text, str):
        raise ModelError(f'A formula is text such as "age + sex", not {text!r}.')
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "Compute derived covariates in the table instead."
        )
    found: dict[str, Factor] = {}
    try:
        outline = "".join(_outline(text.strip().removeprefix("~").strip() or "1", found))
        _count_terms(DefaultFormulaParser().get_ast(outline))
        expanded: Any = Formula(outline, _ordering="none")
        labels = {f"factor_{k}": label for k, label in enumerate(found)}
        terms = [Term([_labelled(f, labels, found) for f in term.factors]) for term in expanded]
    except ModelError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = error.msg + "." if isinstance(error, SyntaxError) else str(error)
        reason = re.sub(r"\bfactor_(\d+)", lambda m: [*found][int(m[1])], reason)
        raise ModelError(
            f'The formula "{text[:200]}" cannot be read: '
            f"{(reason or 'it is nested too deeply.').splitlines()[0]} Write terms such as "
            '"age + sex", with `backticks` around a name that holds spaces.'
        ) from None
    found["1"] = Factor((), width=0)
    factors = {f.expr: found[f.expr] for term in terms for f in term.factors}
    if "1" not in factors:
        raise ModelError(
            f'The formula "{text}" removes the intercept, which is the baseline hazard. '
            'Leave out the "0" or "- 1".'
        )
    for term in (t for t in terms if sum(factors[f.expr].is_smooth for f in t.factors) > 1):
        raise ModelError(
            f'"{term}" multiplies two smooths, which have no common penalty. Keep one of them '
            "straight in the product, as in s(age):dose."
        )
    return Formula(terms, _ordering="none"), factors


def without(text: str, label: str) -> str:
    """The formula with its terms written out, less the one with this label."""
    formula, factors = parse(text)
    trees = ([factors[f.expr].tree for f in term.factors] for term in formula if str(term) != label)
    terms = [":".join(map(_as_factor, filter(None, own))) for own in trees]
    return " + ".join(filter(None, terms)) or "1"


def _as_factor(tree: ast.expr) -> str:
    text = ast.unparse(tree)
    return text if isinstance(tree, ast.Name | ast.Call) else f"{{{text}}}"


def _outline(text: str, found: dict[str, Factor]) -> Iterator[str]:
    """The formula with a plain name in place of each factor. The factors are added to `found`."""
    tokens = iter(_FORMULA_TOKEN.findall(text))
    for token in tokens:
        if token == "{" or re.fullmatch(r"[\w.]+\(", token):
            tree = _tree(_enclosed(token, tokens))
            label = ast.unparse(tree)
            factor = _Check(label).factor(tree)
        elif re.fullmatch(r"`.+`|(?![\d.]+$)[\w.]+", token, re.DOTALL):
            label = token.strip("`")
            factor = Factor((label,), ast.Name(token), levels_of=label)
        else:
            yield token
            continue
        found.setdefault(label, factor)
        yield f" factor_{[*found].index(label)} "


def _enclosed(opening: str, tokens: Iterator[str]) -> str:
    """A call up to its closing bracket, or what stands between braces."""
    text, depth = opening, 1
    for token in tokens:
        text, depth = text + token, depth + (token[-1] in "({") - (token in ")}")
        if not depth:
            return text[1:-1] if opening == "{" else text
    raise SyntaxError(f'"{opening}" is never closed')


def _labelled(factor: Any, labels: dict[str, str], found: dict[str, Factor]) -> Any:
    if factor.expr in labels:
        plain = isinstance(found[label := labels[factor.expr]].tree, ast.Name)
        return FormulaicFactor(label, eval_method="lookup" if plain else "python")
    if factor.expr != "1":
        raise ModelError(f"Arithmetic in a formula goes inside I(), as in I({factor.expr} * x).")
    return factor


def _tree(text: str) -> ast.expr:
    """A factor's syntax. The id of a name is as it was typed, with any dots or backticks.

    In Python "&" and "|" bind more tightly than a comparison, and in R less. Python's reading is
    taken where it joins conditions only.
    """
    as_in_r = {"&": " and ", "|": " or "}
    try:
        tree = _read(text, {})
    except SyntaxError:  # as for "a & !b"
        return _Symbols().visit(_read(text, as_in_r))
    joins = [n for n in ast.walk(tree) if isinstance(getattr(n, "op", 0), ast.BitAnd | ast.BitOr)]
    negates = any(isinstance(node, ast.Not) for node in ast.walk(tree))
    if negates or not all(map(_is_condition, joins)):
        tree = _Symbols().visit(_read(text, as_in_r))
    return tree


def _read(text: str, words: dict[str, str]) -> ast.expr:
    names: list[str] = []

    def python(match: re.Match[str]) -> str:
        token = match[0]
        if token in _CONSTANTS:
            return _CONSTANTS[token]
        if match["name"] or re.fullmatch("`.+`", token):
            names.append(token)
            return f" name_{len(names) - 1} "
        if token == "#" or "\\" in token:
            raise SyntaxError(f"{token} holds a sign that has no meaning here")
        return " " if token.isspace() else ({"^": "**", "!": " not "} | words).get(token, token)

    tree = ast.parse(_FACTOR_TOKEN.sub(python, text).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[int(node.id.removeprefix("name_"))]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names[int(node.arg.removeprefix("name_"))]
    return tree


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_condition(node.left) and _is_condition(node.right)
    if isinstance(node, ast.UnaryOp):
        return _is_condition(node.operand)
    return isinstance(node, ast.Compare)


class _Symbols(ast.NodeTransformer):
    """Turns "and", "or" and "not" back into "&", "|" and "~"."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        tree, *others = map(self.visit, node.values)
        for other in others:
            tree = ast.BinOp(
                tree, ast.BitOr() if isinstance(node.op, ast.Or) else ast.BitAnd(), other
            )
        return tree

    def visit_Not(self, node: ast.Not) -> ast.Invert:
        return ast.Invert()


def _count_terms(node: Any) -> int:
    """Bound the number of terms before the parser expands products and powers."""
    if not hasattr(node, "operator"):
        return 1
    symbol = node.operator.symbol
    if symbol in ("~", "|", "."):
        raise ModelError(
            f'"{symbol}" has no meaning in these formulas. Name the covariates only, as in '
            '"age + sex"; random effects have their own argument, random_effects=.'
        )
    counts = [_count_terms(argument) for argument in node.args]
    if symbol in ("**", "^"):
        power = str(node.args[1])
        if not power.isdigit() or int(power) > MAX_POWER:
            raise ModelError(f"A power in a formula must be a whole number up to {MAX_POWER}.")
        count = counts[0] ** int(power)
    else:
        product = counts[0] * counts[-1]
        count = {":": product, "*": product + sum(counts)}.get(symbol, sum(counts))
    if count > MAX_EXPANDED_TERMS:
        raise ModelError(
            f"The formula expands to more than {MAX_EXPANDED_TERMS:,} products. "
            "List the interactions that you need."
        )
    return count


class _Check:
    """A computed factor, walked once against the allowed syntax."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.variables: list[str] = []

    def factor(self, tree: ast.expr) -> Factor:
        width = 1
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) in expression.CATEGORICAL:
            return self._categorical(tree)
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) in expression.BASES:
            width = self._basis(tree)
        else:
            self._value(tree)
        if not self.variables:
            raise self._refusal("it reads no column")
        inner = expression.unwrapped(tree)
        levels_of = self.variables[0] if isinstance(inner, ast.Name) else None
        return Factor(tuple(dict.fromkeys(self.variables)), tree, levels_of, width=width)

    def _refusal(self, reason: str) -> ModelError:
        functions = [*expression.FUNCTIONS, *expression.BASES, *expression.CATEGORICAL]
        plain = sorted(name for name in functions if not name.startswith("np."))
        return ModelError(
            f'"{self.label[:200]}" is not allowed in a formula: {reason}. A formula may use '
            f"columns, numbers, arithmetic, comparisons and {listing(plain, 30)}. "
            "Compute anything else in the table first."
        )

    def _value(self, node: ast.expr) -> None:
        if isinstance(node, ast.Name):
            self.variables.append(expression.column_name(node))
        elif isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            pass
        elif isinstance(node, ast.UnaryOp):
            self._value(node.operand)
        elif isinstance(node, ast.BinOp) and type(node.op) in expression.OPERATORS:
            self._value(node.left)
            self._value(node.right)
        elif isinstance(node, ast.Compare) and {*map(type, node.ops)} <= {*expression.COMPARISONS}:
            for side in (node.left, *node.comparators):
                if not (isinstance(side, ast.Constant) and isinstance(side.value, str)):
                    self._value(side)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in expression.FUNCTIONS:
            self._call(node)
        else:
            raise self._refusal(f'"{ast.unparse(node)[:80]}" is not among the allowed forms')

    def _call(self, node: ast.Call) -> None:
        arity = getattr(expression.FUNCTIONS[ast.unparse(node.func)], "nin", 1)
        if len(node.args) != arity or node.keywords:
            raise self._refusal(f"{ast.unparse(node.func)} takes {arity} unnamed argument(s)")
        for argument in node.args:
            self._value(argument)

    def _setting(self, node: ast.expr) -> Any:
        try:
            return expression.setting(node)
        except (ValueError, TypeError):
            raise self._refusal("a setting must be a number, a text or a list of them") from None

    def _settings(self, node: ast.Call, allowed: tuple[str, ...]) -> dict[str, Any]:
        settings = {str(keyword.arg): self._setting(keyword.value) for keyword in node.keywords}
        if set(settings) - set(allowed):
            raise self._refusal(f"its settings are {listing(allowed)}")
        return settings

    def _basis(self, node: ast.Call) -> int:
        if not 1 <= len(node.args) <= 2:
            raise self._refusal("give the column, then at most one unnamed size")
        self._value(node.args[0])
        bounds = ("lower_bound", "upper_bound", "extrapolation")
        allowed = ("df", "degree", "knots", "constraints", "raw", *bounds)
        is_smooth = ast.unparse(node.func) == "s"
        settings = self._settings(node, ("k",) if is_smooth else allowed)
        sizes = [self._setting(size) for size in node.args[1:]]
        sizes += [settings[name] for name in ("df", "degree", "k") if name in settings]
        if isinstance(settings.get("knots"), list | tuple | set):
            sizes.append(len(settings["knots"]) + 3)
        if not all(isinstance(size, int) and 0 <= size <= MAX_BASIS_SIZE for size in sizes):
            raise self._refusal(f"its size must be a whole number up to {MAX_BASIS_SIZE}")
        return max(sizes, default=KNOTS if is_smooth else 3)

    def _categorical(self, node: ast.Call) -> Factor:
        if not (1 <= len(node.args) <= 2 and isinstance(node.args[0], ast.Name)):
            raise self._refusal("write C(column) or C(column, contr.treatment(reference))")
        self._value(node.args[0])
        self._settings(node, ("levels",))
        for coding in node.args[1:]:
            if not isinstance(coding, ast.Call) or ast.unparse(coding.func) not in _CODINGS:
                raise self._refusal("the only coding is contr.treatment(reference)")
            self._settings(coding, ("base", "reference"))
            for reference in coding.args:
                self._setting(reference)
        return Factor((self.variables[0],), node, levels_of=self.variables[0], forced=True)
