"""One factor of a formula, such as `log(lag(y, 2))`, evaluated by NumPy or by JAX."""

import ast
import dataclasses
import functools
import keyword
import re
import unicodedata
from collections.abc import Callable, Iterable
from types import CodeType, ModuleType
from typing import Any, TypeGuard, TypeVar

import numpy as np
from jaxtyping import Array

from jaxii.errors import DataError

Read = tuple[str, int]  # a column, and how many periods back
Fill = float | None  # or a level, for a column of text
_Array = TypeVar("_Array", np.ndarray, Array)
_FUNCTIONS = ("abs", "exp", "expm1", "log", "log10", "log1p", "log2", "sqrt")
_MODULES = ("np", "jnp", "numpy")
STRING = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_TRACEABLE = {"I", *_FUNCTIONS, *_MODULES}


@dataclasses.dataclass(frozen=True)
class Expression:
    """A parsed factor.

    Attributes:
        columns: Every column that it mentions.
        reads: The cells without which it is missing. Those under a `fill=` are not among them.
        plain: Whether it is elementwise arithmetic and lags, which JAX can evaluate.
        base: What is lagged, if the whole factor is a lag; else the factor.
        shift: The length of that lag.
        fill: Its fill.
    """

    text: str
    code: CodeType = dataclasses.field(compare=False)
    columns: frozenset[str]
    reads: tuple[Read, ...]
    plain: bool
    lagged: bool
    base: str
    shift: int
    fill: Fill

    @property
    def column(self) -> str | None:
        """The column, if the factor is nothing but a column or a lag of one."""
        return next((name for name in self.columns if quote(name) == self.base), None)

    def __reduce__(self) -> tuple[Callable[[str], "Expression"], tuple[str]]:
        return parse, (self.text,)

    def evaluate(
        self,
        xp: ModuleType,
        column: Callable[[str], _Array],
        lag: Callable[[_Array, int, Fill, tuple[Read, ...]], _Array],
    ) -> _Array:
        """Evaluate with array library `xp`, given how to fetch a column and how to lag."""
        names = {name: getattr(xp, name) for name in _FUNCTIONS} | dict.fromkeys(_MODULES, xp)
        names |= {"I": lambda value: value, "_column": column, "_lag": lag, "__builtins__": {}}
        return eval(self.code, names)


def quote(name: str) -> str:
    """Column `name` as it must be written in a formula.

    Examples:
        >>> print(jaxii.toolkit.quote("wage"), jaxii.toolkit.quote("hourly wage"))
        wage `hourly wage`
    """
    # Python would read nº as no, and takes lambda for a word of its own.
    altered = unicodedata.normalize("NFKC", name) != name
    if name.isidentifier() and not altered and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def replace_names(text: str, replacement: Callable[[str], str]) -> str:
    """Replace each name in `text` that has backticks, or has letters that Python would alter."""

    def replace(found: re.Match[str]) -> str:
        name = found["quoted"] if found["word"] is None else found["word"]
        intact = found["word"] and unicodedata.normalize("NFKC", name) == name
        return found[0] if name is None or intact else replacement(name)

    return re.sub(rf"{STRING}|`(?P<quoted>[^`]*)`|(?P<word>\w+)", replace, text)


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    """Parse a factor. Names in backticks, or in `Q("…")`, are columns."""
    tree = syntax(text)
    base, shift, fill = _lag_arguments(tree) if is_call(tree, "lag") else (tree, 0, None)
    base_text = source(base)
    rewriter = _Rewriter()
    body = ast.fix_missing_locations(ast.Expression(rewriter.visit(tree)))
    return Expression(
        text,
        compile(body, "<formula>", "eval"),
        frozenset(rewriter.columns),
        tuple(sorted(rewriter.reads)),
        rewriter.plain,
        rewriter.lagged,
        base_text,
        shift,
        fill,
    )


def syntax(text: str) -> ast.expr:
    """The syntax tree of a factor, in which backticks have become `Q("…")`."""
    try:
        return ast.parse(replace_names(text, lambda name: f"Q({name!r})"), mode="eval").body
    except SyntaxError as error:
        raise DataError(f"Cannot parse {text!r} in a formula: {error.msg}.") from error


def source(tree: ast.expr) -> str:
    """The inverse of `syntax`."""
    return re.sub(rf"\bQ\(({STRING})\)", lambda m: quote(ast.literal_eval(m[1])), ast.unparse(tree))


def is_call(node: ast.AST, name: str) -> TypeGuard[ast.Call]:
    """Whether `node` calls the function `name`."""
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


def shifted(
    xp: ModuleType, values: Any, periods: int, axis: int, empty: float | None = None
) -> Any:
    """Move `values` later by `periods`. The first ones take `empty`, or else wrap around."""
    if periods == 0:
        return values
    moved = xp.roll(values, periods, axis)
    if empty is None:
        return moved
    early = np.arange(values.shape[axis]) < periods
    return xp.where(early.reshape(-1, *[1] * (-1 - axis)), empty, moved)


def all_known(
    known: Callable[[str], np.ndarray], reads: Iterable[Read], start: np.ndarray
) -> np.ndarray:
    """The cells of `start` for which every one of `reads` has a value."""
    for name, periods in reads:
        start = start & shifted(np, known(name), periods, -start.ndim, False)
    return start


def _lag_arguments(call: ast.Call) -> tuple[ast.expr, int, Fill]:
    given: dict[Any, Any] = dict(zip(("v", "k", "fill"), call.args, strict=False))
    given |= {named.arg: named.value for named in call.keywords}
    try:
        inner = given.pop("v")
        periods = ast.literal_eval(given.pop("k", "1"))
        fill = ast.literal_eval(given.pop("fill", "None"))
        if given or len(call.args) > 3 or not isinstance(periods, int) or periods < 0:
            raise ValueError
    except (KeyError, ValueError) as error:
        raise DataError(
            f"Cannot read {source(call)}. Write lag(v, k=1, fill=None), where k is a whole "
            "number of periods back and fill is a constant."
        ) from error
    return inner, periods, fill


class _Rewriter(ast.NodeTransformer):
    """Turns columns and lags into calls of `_column` and `_lag`, noting what is read."""

    def __init__(self) -> None:
        self.columns: set[str] = set()
        self.reads: set[Read] = set()
        self.plain, self.lagged = True, False

    def visit_Name(self, node: ast.Name) -> ast.expr:
        self.columns.add(node.id)
        self.reads.add((node.id, 0))
        return _call("_column", ast.Constant(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        module = getattr(node.value, "id", None)
        self.plain &= module in _MODULES
        return node if module in (*_MODULES, "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if is_call(node, "Q"):
            return self.visit_Name(ast.Name(ast.literal_eval(node.args[0])))
        if is_call(node, "lag"):
            return self._lag(*_lag_arguments(node))
        if isinstance(node.func, ast.Name):
            self.plain &= node.func.id in _TRACEABLE
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(named) for named in node.keywords]
        return node

    def _lag(self, inner: ast.expr, periods: int, fill: Fill) -> ast.expr:
        outer, self.reads, self.lagged = self.reads, set(), True
        inner = self.visit(inner)
        reads: Any = tuple(sorted((name, back + periods) for name, back in self.reads))
        self.reads = outer | set(reads if fill is None else ())
        return _call("_lag", inner, *map(ast.Constant, (periods, fill, reads)))


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])
