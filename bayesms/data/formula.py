"""Parse a formula without running it, and allow only syntax that cannot do harm.

formulaic evaluates factors as Python. Formulas also come from analysis files and saved fits,
so every factor is checked against a list of what is allowed before anything is evaluated.
"""

import ast
import re
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from bayesms.errors import ModelError, listing

MAX_CHARACTERS = 10_000
MAX_EXPANDED_TERMS = 5_000
MAX_POWER = 10
MAX_BASIS_SIZE = 50

_ELEMENTWISE = {"log", "log2", "log10", "exp", "I", "offset", "center", "scale"}
_NUMPY = {f"np.{name}" for name in "log log2 log10 log1p exp sqrt abs minimum maximum".split()}  # noqa: SIM905
_BASES = {"bs", "cr", "poly"}
_CODINGS = {"contr.treatment", "Treatment"}
_FUNCTIONS = _ELEMENTWISE | _NUMPY | _BASES | {"C"}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


@dataclass(frozen=True)
class Factor:
    """What one factor of a formula reads, and how many columns it may become."""

    variables: tuple[str, ...]
    levels_of: str | None = None  # the column whose levels it codes, if that is a factor
    forced: bool = False  # written C(column), so numbers are levels too
    width: int = 1


def parse(text: str) -> tuple[Any, dict[str, Factor]]:
    """The formulaic formula, with an intercept, and each of its checked factors."""
    if not isinstance(text, str):
        raise ModelError(f'A formula is text such as "age + sex", not {text!r}.')
    if len(text) > MAX_CHARACTERS:
        raise ModelError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "Compute derived covariates in the table instead."
        )
    right_side = text.strip().removeprefix("~").strip() or "1"
    try:
        _count_terms(DefaultFormulaParser().get_ast(right_side))
        formula: Any = Formula(right_side, _ordering="none")
        factors = {
            factor.expr: _check_factor(factor) for term in formula for factor in term.factors
        }
    except ModelError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = (str(error) or "it is nested too deeply").splitlines()[0]
        raise ModelError(
            f'The formula "{text[:200]}" cannot be read: {reason} Write terms such as '
            '"age + sex", with `backticks` around a name that holds spaces.'
        ) from None
    if "1" not in factors:
        raise ModelError(
            f'The formula "{text}" removes the intercept, which is the baseline hazard. '
            'Leave out the "0" or "- 1".'
        )
    return formula, factors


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


def _check_factor(factor: Any) -> Factor:
    method = factor.eval_method.value
    if method == "literal":
        if factor.expr != "1":
            raise ModelError(
                f"Arithmetic in a formula goes inside I(), as in I({factor.expr} * x)."
            )
        return Factor((), width=0)
    if method == "lookup":
        return Factor((factor.expr,), levels_of=factor.expr)
    return _Expression(factor.expr).factor()


class _Expression:
    """A Python factor, walked once against the allowed syntax."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.quoted: dict[str, str] = {}
        self.variables: list[str] = []

    def factor(self) -> Factor:
        # Strings are matched too, so that a backtick inside one cannot hide code from the check.
        pattern = r"""`[^`]*`|'[^']*'|"[^"]*\""""
        tree = ast.parse(re.sub(pattern, self._rename, self.text), mode="eval").body
        if set(self.quoted) - {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}:
            raise self._refusal("backticks may only enclose the name of a column")
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
            return self._categorical(tree)
        is_basis = isinstance(tree, ast.Call) and ast.unparse(tree.func) in _BASES
        width = self._basis(tree) if isinstance(tree, ast.Call) and is_basis else 1
        if not is_basis:
            self._value(tree)
        if not self.variables:
            raise self._refusal("it reads no column")
        return Factor(tuple(dict.fromkeys(self.variables)), width=width)

    def _rename(self, match: re.Match[str]) -> str:
        inside = match[0][1:-1]
        if "\\" in inside or "`" in inside:
            raise self._refusal("quoted text may not hold a backslash or a backtick")
        if match[0][0] != "`":
            return match[0]
        name = f"quoted_column_{len(self.quoted)}"
        self.quoted[name] = inside
        return f" {name}" if match.start() else name

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(
            f'"{self.text[:200]}" is not allowed in a formula: {reason}. A formula may use '
            f"columns, numbers, arithmetic, comparisons and {listing(sorted(_FUNCTIONS), 30)}. "
            "Compute anything else in the table first."
        )

    def _value(self, node: ast.expr) -> None:
        if isinstance(node, ast.Name):
            self.variables.append(self.quoted.get(node.id, node.id))
        elif _is_number(node):
            pass
        elif isinstance(node, ast.UnaryOp) and not isinstance(node.op, ast.Not):
            self._value(node.operand)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            self._power(node)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, _OPERATORS):
            self._value(node.left)
            self._value(node.right)
        elif isinstance(node, ast.Compare) and all(isinstance(o, _COMPARISONS) for o in node.ops):
            for side in (node.left, *node.comparators):
                if not isinstance(side, ast.Constant):
                    self._value(side)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in _ELEMENTWISE | _NUMPY:
            self._call(node)
        else:
            raise self._refusal(f'"{ast.unparse(node)[:80]}" is not among the allowed forms')

    def _power(self, node: ast.BinOp) -> None:
        before = len(self.variables)
        self._value(node.left)
        reads_column = len(self.variables) > before
        small = _is_number(node.right) and abs(ast.literal_eval(node.right)) <= MAX_POWER
        if not (reads_column and small):
            raise self._refusal(f"a power raises a column to a number of at most {MAX_POWER}")

    def _call(self, node: ast.Call) -> None:
        arity = 2 if ast.unparse(node.func) in ("np.minimum", "np.maximum") else 1
        if len(node.args) != arity or node.keywords:
            raise self._refusal(f"{ast.unparse(node.func)} takes {arity} unnamed argument(s)")
        for argument in node.args:
            self._value(argument)

    def _setting(self, node: ast.expr) -> Any:
        try:
            return ast.literal_eval(node)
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
        settings = self._settings(node, ("df", "degree", "knots", "constraints", "raw", *bounds))
        sizes = [self._setting(size) for size in node.args[1:]]
        sizes += [settings[name] for name in ("df", "degree") if name in settings]
        if isinstance(settings.get("knots"), list | tuple):
            sizes.append(len(settings["knots"]) + 3)
        if not all(isinstance(size, int) and 0 <= size <= MAX_BASIS_SIZE for size in sizes):
            raise self._refusal(f"its size must be a whole number up to {MAX_BASIS_SIZE}")
        return max(sizes, default=3)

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
        return Factor((self.variables[0],), levels_of=self.variables[0], forced=True)


def _is_number(node: ast.expr) -> bool:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        node = node.operand
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)
