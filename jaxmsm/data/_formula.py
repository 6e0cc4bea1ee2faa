"""Formulas, checked before the formula library evaluates them as Python."""

import ast
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

from formulaic import Formula as _Parsed
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.utils.code import sanitize_variable_names

from jaxmsm._errors import DataWarning, InputError, listing, warn

MATH = ("abs", "exp", "log", "log1p", "log2", "log10", "maximum", "minimum", "sqrt")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly")
FUNCTIONS = ("C", "I", "bs", "cc", "cr", "poly", "center", "scale", *MATH, *_CONTRASTS)
_MOST_PRODUCTS = 20_000
_CALLABLE = {*FUNCTIONS, *(f"np.{name}" for name in MATH)}
_FROM_R = {  # what an R user may type, and how it is written here
    r"\b(as\.)?factor\(": "For a factor, write C(dose).",
    r"\brelevel\(": "For another reference level, write C(site, contr.treatment('west')).",
    r"\bns\(": "For a natural spline, write cr(age, df=3, constraints='center').",
    r"\bsplines::": "Leave out splines::.",
    r"\bp(min|max)\(": "Write minimum(a, b) or maximum(a, b).",
    r"\b(ifelse|as\.numeric|as\.integer)\(": "A condition such as I(age > 60) counts as 0 or 1.",
    r"%in%": "For one of several values, write I((dose == 1) | (dose == 2)).",
    r"&&|\|\|": "Join conditions with & or |, each in parentheses.",
    r"!(?!=)": "For not, write ~ before a condition in parentheses.",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
    r"\boffset\(": "For an offset, add the term and hold its effect at 1 with fixed=.",
}


def advice_from_r(text: str) -> str:
    """A sentence, after a space, for each of R's spellings in a formula."""
    return "".join(f" {advice}" for form, advice in _FROM_R.items() if re.search(form, text))


class Part(NamedTuple):
    """It makes about `width` columns; or one for each value, if it is `coded` or of a factor."""

    columns: tuple[str, ...]
    coded: bool
    width: int


class Switch(NamedTuple):
    """Where this `difference` of some columns changes its sign, a formula jumps or has a corner."""

    difference: str
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a formula. It can use columns, arithmetic and `FUNCTIONS` only.

    Attributes:
        columns: Those it reads.
        factors: Those it declares to be factors, with C().
        adaptive: Its calls whose meaning depends on the data, such as scale(age).
        terms: For each term, the parts that it is the product of.
        switches: Those of its inequalities and of abs, minimum and maximum, the innermost first.
        smooth: The columns that it reads outside any inequality.
        tested: The columns that it compares for equality.
    """

    text: str
    parsed: SimpleFormula = field(init=False, compare=False, repr=False)
    columns: tuple[str, ...] = field(init=False, compare=False, repr=False)
    factors: frozenset[str] = field(init=False, compare=False, repr=False)
    adaptive: tuple[str, ...] = field(init=False, compare=False, repr=False)
    terms: tuple[tuple[Part, ...], ...] = field(init=False, compare=False, repr=False)
    switches: tuple[Switch, ...] = field(init=False, compare=False, repr=False)
    smooth: frozenset[str] = field(init=False, compare=False, repr=False)
    tested: frozenset[str] = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        parsed = _parse(self.text)
        reader = _Reader(self.text)
        terms = tuple(tuple(map(reader.part, term.factors)) for term in parsed)
        smooth = (name for k, name in enumerate(reader.columns) if k not in reader.stepped)
        vars(self).update(
            parsed=parsed,
            terms=terms,
            columns=tuple(dict.fromkeys(reader.columns)),
            factors=frozenset(reader.factors),
            adaptive=tuple(reader.adaptive),
            switches=tuple(dict.fromkeys(reader.switches)),
            smooth=frozenset(smooth),
            tested=frozenset(reader.tested),
        )


def _parse(text: str) -> SimpleFormula:
    example = 'Write one such as "sex + age".'
    if not isinstance(text, str):
        raise InputError(f"A formula is text, not {text!r}. {example}")
    try:
        _require_few_terms(text)
        parsed = _Parsed(text)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        advice = advice_from_r(text) or f" {example}"
        raise InputError(f"Cannot read the formula {text!r}: {reason}.{advice}") from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The formula {text!r} must have a right-hand side only. {example}")
    if "1" not in map(str, parsed):
        raise InputError(
            f"The formula {text!r} removes the intercept, which every formula has. To hold it at "
            "a value, use fixed=."
        )
    return parsed


def _require_few_terms(text: str) -> None:
    """An upper bound from the parse tree, since multiplying out a*b*c*... can take for ever."""

    def count(node: Any) -> float:
        if not hasattr(node, "operator"):
            return 1
        symbol, parts = node.operator.symbol, [count(part) for part in node.args]
        if symbol in ("**", "^"):
            order = str(getattr(node.args[1], "token", ""))
            size, most = int(parts[0]), int(order) if order.isdecimal() else 1
            if size == 1 < most:
                warn(
                    f"In the formula {text!r}, {symbol}{most} crosses a term with itself, which "
                    f"changes nothing. For a power, write I(age**{most}).",
                    DataWarning,
                )
            return min(size ** min(most, 64), _MOST_PRODUCTS + 1)
        product = {"*": math.prod(n + 1 for n in parts) - 1, ":": math.prod(parts)}
        return min(product.get(symbol, sum(parts)), _MOST_PRODUCTS + 1)

    if count(DefaultFormulaParser().get_ast(text)) > _MOST_PRODUCTS:
        raise InputError(
            f"The formula {text[:80]!r} has too many interactions. List those you need."
        )


class _Reader:
    """Collects the columns of Python expressions, and refuses anything not on the list."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.columns: list[str] = []
        self.factors: list[str] = []
        self.adaptive: list[str] = []
        self.switches: list[Switch] = []
        self.stepped: set[int] = set()  # the places in `columns` that are inside a switch's test
        self.tested: list[str] = []
        self.aliases: dict[str, str] = {}
        self.width, self.coded = 1, False

    def part(self, factor: Any) -> Part:
        before, self.width, self.coded = len(self.columns), 1, False
        if factor.eval_method.value == "lookup":
            self.columns.append(factor.expr)
        elif factor.eval_method.value == "python":
            self._read(factor.expr)
        return Part(tuple(dict.fromkeys(self.columns[before:])), self.coded, self.width)

    def _read(self, expression: str) -> None:
        self.aliases = {}
        source = sanitize_variable_names(expression, {}, self.aliases)
        try:
            tree = ast.parse(source.strip(), mode="eval").body
        except SyntaxError:
            raise InputError(f"Cannot read {expression!r} in the formula {self.text!r}.") from None
        self._visit(tree)

    def _visit(self, node: ast.expr) -> None:
        before, adaptive = len(self.columns), len(self.adaptive)
        self._check(node)
        columns = tuple(dict.fromkeys(self.columns[before:]))
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            self.tested += columns
        elif (sides := _sides(node)) and len(self.adaptive) == adaptive:
            text = " - ".join(f"1.0 * ({ast.unparse(side)})" for side in sides)
            self.switches.append(Switch(_in_backticks(text, self.aliases), columns))
            if isinstance(node, ast.Compare):
                self.stepped.update(range(before, len(self.columns)))

    def _check(self, node: ast.expr) -> None:
        match node:
            case ast.Name(name):
                self.columns.append(self.aliases.get(name, name))
            case ast.Constant():
                pass
            case ast.Attribute() if ast.unparse(node) in _CONTRASTS:
                pass
            case ast.Call(function) if ast.unparse(function) in _CALLABLE:
                self._check_call(node, ast.unparse(function).removeprefix("np."))
            case ast.List(items) | ast.Tuple(items):
                self._visit_all(items)
            case ast.UnaryOp(_, operand):
                self._visit(operand)
            case ast.Compare(left, _, others):
                self._require_parentheses(node)
                self._visit_all([left, *others])
            case ast.BinOp():
                self._check_operation(node)
            case _:
                self._refuse(node)

    def _check_call(self, node: ast.Call, name: str) -> None:
        arguments, keywords = node.args, node.keywords
        if _adapts(name, {keyword.arg for keyword in keywords}):
            self.adaptive.append(ast.unparse(node))
        self._measure(name, arguments, keywords)
        # NumPy would take a further argument as the array to write to.
        if name in MATH and (keywords or len(arguments) != 1 + name.endswith("imum")):
            self._refuse(node)
        self._visit_all([*arguments, *(keyword.value for keyword in keywords)])
        if name == "C" and arguments and isinstance(arguments[0], ast.Name):
            self.factors.append(self.aliases.get(arguments[0].id, arguments[0].id))

    def _check_operation(self, node: ast.BinOp) -> None:
        sides, before = [node.left, node.right], len(self.columns)
        of_conditions = all(map(_is_condition, sides))
        if isinstance(node.op, ast.BitXor) and not of_conditions:
            raise InputError(
                f"In the formula {self.text!r}, ^ is not a power. Write ** for a power, as in "
                f"{self.text.replace('^', '**')!r}."
            )
        self._visit_all(sides)
        if any(map(_is_sequence, sides)) or (len(self.columns) == before and not _is_small(node)):
            self._refuse(node)
        if isinstance(node.op, ast.Add | ast.Sub) and of_conditions:
            raise InputError(
                f"In the formula {self.text!r}, {ast.unparse(node)} would be computed as a logical "
                'operation. To count conditions, multiply one by 1, as in "I(1*(a > 1) + (b > 1))".'
            )

    def _require_parentheses(self, node: ast.Compare) -> None:
        """& and | bind more tightly than a comparison, where in R they bind less."""
        joined = (
            side
            for side in (node.left, *node.comparators)
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        )
        if len(node.ops) > 1 or any(
            isinstance(part, ast.Constant) for side in joined for part in (side.left, side.right)
        ):
            raise InputError(
                f"In the formula {self.text!r}, put each comparison in its own parentheses, as in "
                "I((age > 60) & (age < 70))."
            )

    def _measure(self, name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> None:
        self.coded |= name == "C" and not (arguments and _is_condition(arguments[0]))
        if name in ("bs", "cc", "cr", "poly"):
            for size in [
                *arguments[1:2],
                *(k.value for k in keywords if k.arg in ("df", "degree")),
            ]:
                if not isinstance(size, ast.Constant) or not isinstance(size.value, int | None):
                    self._refuse(size)
                self.width = max(self.width, size.value or 1)

    def _visit_all(self, nodes: list[ast.expr]) -> None:
        for node in nodes:
            self._visit(node)

    def _refuse(self, node: ast.expr) -> NoReturn:
        raise InputError(
            f"The formula {self.text!r} cannot use {ast.unparse(node)}.{advice_from_r(self.text)} "
            "A formula may use columns (in `backticks` if the name is unusual), arithmetic on "
            f"them, and the functions {listing(FUNCTIONS, 99)}. Compute anything else as a column "
            "of the table."
        )


def _sides(node: ast.expr) -> list[ast.expr]:
    """The one or two numbers whose order decides what a switch gives; none for anything else."""
    if isinstance(node, ast.Compare):
        is_order = isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        return [node.left, *node.comparators] if is_order else []
    corners = ("abs", "minimum", "maximum")
    if isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("np.") in corners:
        return node.args
    return []


def as_written(call: str, columns: Iterable[str]) -> tuple[str, str]:
    """A call as the formula library keys it, and its first argument, with names in backticks."""
    names = {sanitize_variable_names(f"`{name}`", {}, {}).strip(): name for name in columns}
    aliases = {alias: name for alias, name in names.items() if alias != name}
    node: Any = ast.parse(call, mode="eval").body
    first = ast.unparse(node.args[0] if node.args else node.keywords[0].value)
    return _in_backticks(call, aliases), _in_backticks(first, aliases)


def _in_backticks(code: str, aliases: dict[str, str]) -> str:
    """The code with the column's own name in place of each of the formula library's aliases."""
    return re.sub(r"\w+", lambda m: f"`{aliases[m[0]]}`" if m[0] in aliases else m[0], code)


def _adapts(function: str, keywords: set[str | None]) -> bool:
    if function in ("bs", "cc", "cr"):
        return not {"knots", "lower_bound", "upper_bound"} <= keywords or "constraints" in keywords
    return function in ("center", "scale") or (function == "poly" and "raw" not in keywords)


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert) and _is_condition(node.operand)
    if isinstance(node, ast.BinOp):
        logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Mult)
        return logical and _is_condition(node.left) and _is_condition(node.right)
    return isinstance(node, ast.Compare)


def _is_sequence(node: ast.expr) -> bool:
    text = isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    return text or isinstance(node, ast.List | ast.Tuple)


def _is_small(node: ast.expr) -> bool:
    """Whether arithmetic on constants alone is cheap. 9**9**9, or text times 10**10, is not."""
    match node:
        case ast.Constant(value):
            return isinstance(value, int | float)
        case ast.UnaryOp(_, operand):
            return _is_small(operand)
        case ast.BinOp(
            ast.Constant(int() | float()), ast.Pow(), ast.Constant(int() | float() as power)
        ):
            return power <= 64
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right):
            return all(isinstance(side, ast.Call) or _is_small(side) for side in (left, right))
    return False
