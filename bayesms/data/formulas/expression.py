"""Compute the factors of a formula, by walking their syntax."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.transforms.contrasts import TreatmentContrasts

from bayesms.data.formulas.levels import find_levels, level_codes
from bayesms.data.formulas.smooth import smooth
from bayesms.errors import ExtrapolationWarning, ModelError, counted, listing, suggest, warn
from bayesms.numerics.arrays import Flags, Floats

# Numbers, conditions, a factor, or the text of a level.
Value: TypeAlias = Any

_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_LEARNT = {"center": transforms.center, "scale": transforms.scale}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: getattr(np, name) for name in _NUMPY},
    **{f"np.{name}": getattr(np, name) for name in (*_NUMPY, "minimum", "maximum")},
    **{"pmin": np.minimum, "pmax": np.maximum, "I": np.asarray, "offset": np.asarray},
    **_LEARNT,
}
BASES: dict[str, Callable[..., Value]] = {
    "bs": transforms.basis_spline,
    "cr": transforms.natural_cubic_spline,
    "poly": transforms.poly,
    "s": smooth,
}
CATEGORICAL = ("C", "factor")
OPERATORS: dict[type, Callable[[Value, Value], Value]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
COMPARISONS: dict[type, Callable[[Value, Value], Flags]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def column_name(node: ast.Name) -> str:
    return node.id.strip("`")


def unwrapped(node: ast.expr) -> ast.expr:
    """What stands inside any I()."""
    while isinstance(node, ast.Call) and ast.unparse(node.func) == "I":
        node = node.args[0]
    return node


def setting(node: ast.expr) -> Any:
    """A number, a text or a list of them, which may be written c(...)."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "c" and not node.keywords:
        node = ast.List(node.args)
    return ast.literal_eval(node)


@dataclass
class Evaluator:
    """The columns of one table, and the `state` of the transforms, which `learning` fills."""

    columns: Mapping[str, Value]
    levels: Mapping[str, list[Any]]
    orders: Mapping[str, list[Any]]
    state: dict[str, Any]
    learning: bool

    def factor(self, tree: ast.expr) -> Value:
        """One factor, in a form that formulaic can code."""
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) in CATEGORICAL:
            return self._categorical(tree)
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) in BASES:
            return self._basis(tree)
        value = self._value(tree)
        return pd.Series(value if isinstance(value, pd.Categorical) else np.asarray(value, float))

    def _value(self, node: ast.expr) -> Value:
        match node := unwrapped(node):
            case ast.Name():
                return self.columns[column_name(node)]
            case ast.Constant(value):
                return value
            case ast.UnaryOp(op, operand):
                return self._unary(op, self._number(operand))
            case ast.BinOp(left, op, right):
                result = OPERATORS[type(op)](self._number(left), self._number(right))
                if np.ndim(result) == 0 and not np.isfinite(result):
                    raise ModelError(f'"{ast.unparse(node)}" is infinite or undefined. Correct it.')
                return result
            case ast.Compare(left, ops, others):
                pairs = zip(ops, pairwise([left, *others]), strict=True)
                return reduce(np.logical_and, (self._compare(op, *sides) for op, sides in pairs))
        assert isinstance(node, ast.Call)
        name = ast.unparse(node.func)
        state = {"_state": self._state_of(node)} if name in _LEARNT else {}
        return FUNCTIONS[name](*map(self._number, node.args), **state)

    def _number(self, node: ast.expr) -> Value:
        value = self._value(node)
        if isinstance(value, pd.Categorical):
            name, level = ast.unparse(node), value.categories.tolist()[-1]
            raise ModelError(
                f'"{name}" is a factor, so a formula cannot compute with it. Compare it with a '
                f"level, as in I({name} == {level!r}), or turn it into a number in the table."
            )
        return self._counted(value)

    def _counted(self, value: Value) -> Value:
        return np.asarray(value, dtype=float)

    def _unary(self, op: ast.unaryop, value: Value) -> Value:
        if isinstance(op, ast.Invert):
            return np.logical_not(value)
        return -value if isinstance(op, ast.USub) else value

    def _compare(self, op: ast.cmpop, *sides: ast.expr) -> Flags:
        values = [self._value(side) for side in sides]
        names = [ast.unparse(unwrapped(side)).strip("`") for side in sides]
        factors = [n for n, v in zip(names, values, strict=True) if isinstance(v, pd.Categorical)]
        if not factors:
            return COMPARISONS[type(op)](*map(_comparable, values, names, names[::-1]))
        if isinstance(op, ast.Eq | ast.NotEq):
            scale = self.orders.get(factors[0], self.levels[factors[0]])
            left, right = (_positions(value, scale) for value in values)
            for value, place in zip(values, (left, right), strict=True):
                if self.learning and np.ndim(value) == 0 and place < 0:
                    warn(f'"{factors[0]}" is never "{value}". {suggest(value, scale)}')
            return COMPARISONS[type(op)](left, right)
        return COMPARISONS[type(op)](*(self._ranks(value, factors) for value in values))

    def _ranks(self, value: Value, factors: list[str]) -> Value:
        """Positions in the order of the factors that are compared."""
        order = self.orders.get(factors[0])
        if order is None or self.orders.get(factors[-1]) != order:
            raise ModelError(
                f"The levels of {listing(factors)} have no {'common ' * (len(factors) > 1)}order, "
                "so only == and != can compare them. Declare one with pandas.Categorical(values, "
                "levels, ordered=True), or name the levels, as in I((x == 'b') | (x == 'c'))."
            )
        ranks = _positions(value, order)
        if (ranks < 0).any():
            wrong = np.asarray(value)[ranks < 0][0]
            raise ModelError(f'"{factors[0]}" has no level "{wrong}". {suggest(wrong, order)}')
        return ranks

    def _state_of(self, node: ast.Call) -> dict[str, Any]:
        key = ast.unparse(node)
        return self.state.setdefault(key, {}) if self.learning else dict(self.state[key])

    def _basis(self, node: ast.Call) -> Value:
        name, x = ast.unparse(node.func), np.asarray(self._number(node.args[0]), dtype=float)
        settings = {str(keyword.arg): setting(keyword.value) for keyword in node.keywords}
        state = self._state_of(node)
        if settings.get("knots") is not None:
            settings["knots"] = self._knots(node, x, settings)
        if name == "bs" and not self.learning and "extrapolation" not in settings:
            settings["extrapolation"] = "extend"
            low, high = state["lower_bound"], state["upper_bound"]
            if outside := int(((x < low) | (x > high)).sum()):
                warn(
                    f'"{ast.unparse(node)}" was fitted from {low:g} to {high:g}, and its outer '
                    f"polynomials are continued for {counted(outside, 'row')} beyond that. They "
                    "soon go astray: keep within these bounds, or fit a natural spline, cr().",
                    ExtrapolationWarning,
                )
        return BASES[name](x, *map(setting, node.args[1:]), **settings, _state=state)

    def _knots(self, node: ast.Call, x: Floats, settings: Mapping[str, Any]) -> list[float]:
        given = settings["knots"]
        knots = sorted(given) if isinstance(given, list | tuple | set) else [given]
        bounds = settings.get("lower_bound"), settings.get("upper_bound")
        low, high = (e if b is None else b for b, e in zip(bounds, (x.min(), x.max()), strict=True))
        if self.learning and (outside := [knot for knot in knots if knot < low or knot > high]):
            raise ModelError(
                f'"{ast.unparse(node)}" has knots at {listing(outside, quote=False)}, outside its '
                f"range from {low:g} to {high:g}. Give inner knots only."
            )
        return knots

    def _categorical(self, node: ast.Call) -> Value:
        name = ast.unparse(node.args[0]).strip("`")
        stated = [setting(keyword.value) for keyword in node.keywords]
        levels = list(stated[0]) if stated and stated[0] is not None else self.levels[name]
        values = pd.Series(self.columns[name])
        if stated and (left_out := find_levels(self.levels[name], levels) < 0).any():
            missing = listing(np.array(self.levels[name], dtype=object)[left_out])
            raise ModelError(f'The levels in "{ast.unparse(node)}" lack {missing}. List them all.')
        coding, contrasts = node.args[-1], TreatmentContrasts()
        if isinstance(coding, ast.Call):
            for given in (*coding.args, *(keyword.value for keyword in coding.keywords)):
                (position,) = find_levels([base := setting(given)], levels)
                if position < 0:
                    raise ModelError(f'"{name}" has no level "{base}". {suggest(base, levels)}')
                contrasts = TreatmentContrasts(base=levels[position])
        coded = pd.Categorical.from_codes(level_codes(name, values, levels), levels)
        return transforms.C(pd.Series(coded), contrasts, levels=levels)


def _positions(value: Value, levels: list[Any]) -> Value:
    """Where one value, or each of a column, stands among the levels; -1 if nowhere."""
    if np.ndim(value) == 0:
        return find_levels([np.asarray(value).item()], levels)[0]
    codes, distinct = pd.factorize(value, use_na_sentinel=False)
    return find_levels(distinct.tolist(), levels)[codes]


def _comparable(value: Value, name: str, other: str) -> Floats:
    try:
        numbers = np.asarray(value, dtype=float)
    except ValueError:
        raise ModelError(
            f'"{other}" is a number, so it cannot be compared with the text {name}.'
        ) from None
    if undefined := int(np.isnan(numbers).sum()):
        warn(
            f'"{name}" is undefined in {counted(undefined, "row")}, where it counts as neither '
            "equal to, above nor below anything. Check for 0 / 0 or the logarithm of a negative."
        )
    return numbers


class Format1Evaluator(Evaluator):
    """Computes a formula as it was computed for a fit of format 1."""

    def _counted(self, value: Value) -> Value:
        return value if getattr(value, "dtype", None) == np.dtype(bool) else super()._counted(value)

    def _unary(self, op: ast.unaryop, value: Value) -> Value:
        negates = isinstance(op, ast.USub) and value.dtype == bool
        return super()._unary(ast.Invert() if negates else op, value)

    def _compare(self, op: ast.cmpop, *sides: ast.expr) -> Flags:
        values = (self._value(side) for side in sides)
        return COMPARISONS[type(op)](*(np.asarray(value, dtype=object) for value in values))

    def factor(self, tree: ast.expr) -> Value:
        """Its state is filed under names with "_" for punctuation, and a random suffix if taken."""
        taken, self._aliases = set(self.columns), {}
        for node in _quoted_names(tree):
            self._aliases[node] = name = column_name(node)
            if not name.isidentifier():
                alias = "_" * name[0].isdigit() + re.sub(r"\W", "_", name)
                self._aliases[node] = alias + "_[a-z]{10}" * (alias in taken)
                taken.add(alias)
        return super().factor(tree)

    def _state_of(self, node: ast.Call) -> dict[str, Any]:
        if self.learning or ast.unparse(node) in self.state:
            return super()._state_of(node)
        aliases = (self._aliases[name] for name in _quoted_names(node))
        first, *parts = map(re.escape, re.split("`[^`]*`", ast.unparse(node)))
        key = first + "".join(alias + part for alias, part in zip(aliases, parts, strict=True))
        found = [state for name, state in self.state.items() if re.fullmatch(key, name)]
        if len(set(map(repr, found))) != 1:
            raise ModelError(f'The saved fit did not keep "{ast.unparse(node)}". Fit it again.')
        return dict(found[0])


def _quoted_names(tree: ast.expr) -> list[ast.Name]:
    names = [n for n in ast.walk(tree) if isinstance(n, ast.Name) and n.id.startswith("`")]
    return sorted(names, key=lambda name: getattr(name, "col_offset", 0))
