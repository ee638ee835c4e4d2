"""Wilkinson formulas: parsed once by formulaic, and built into design matrices on the host."""

import ast
import dataclasses
import functools
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxii._backend import memory
from jaxii.errors import DataError, listing
from jaxii.frames import expressions
from jaxii.frames.columns import EXACT, is_labelled, refuse_numbers_as_text
from jaxii.frames.expressions import Expression, Fill, Read
from jaxii.frames.table import Table

Term = tuple[Expression, ...]  # a product of factors; the intercept has none


@dataclasses.dataclass(frozen=True)
class Formula:
    """The outcomes left of the `~`, if there is one, and the terms right of it."""

    text: str
    outcomes: tuple[Expression, ...]
    terms: tuple[Term, ...]

    @property
    def right(self) -> str:
        """The text right of the `~`."""
        return re.sub(r"^(`[^`]*`|[^`~])*~", "", self.text).strip()

    @property
    def outcome(self) -> str:
        """The single column left of the `~`."""
        if len(self.outcomes) != 1 or name(self.outcomes) not in self.outcomes[0].columns:
            raise DataError(f"Formula {self.text!r} needs one column left of a ~, as in 'y ~ x'.")
        return name(self.outcomes)


@dataclasses.dataclass(frozen=True)
class Column:
    """One column of a design: fixed `values`, if any, times the `simulated` factors.

    `factor` is set when the column is a single plain factor.
    """

    name: str
    values: np.ndarray | None
    simulated: Term = ()
    factor: Expression | None = None


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Formula:
    """Parse a formula, keeping its terms in the order written."""
    import formulaic

    # formulaic mistakes some names for syntax, even in backticks, so it is given stand-ins.
    tokens: dict[str, str] = {}
    masked = expressions.replace_names(
        text, lambda label: " " + tokens.setdefault(expressions.quote(label), f"_q{len(tokens)}_")
    )
    labels = {token: label for label, token in tokens.items()}

    def restore(code: str) -> str:
        return re.sub(r"_q\d+_", lambda found: labels.get(found[0], found[0]), code)

    def factors(term: formulaic.parser.types.Term) -> Term:
        codes = (
            expressions.quote(f.expr) if f.eval_method.value == "lookup" else f.expr
            for f in term.factors
            if f.expr != "1"
        )
        return tuple(dict.fromkeys(expressions.parse(restore(code)) for code in codes))

    try:
        parsed: Any = formulaic.Formula(masked, _ordering="none")
        left, right = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else ((), parsed)
        if isinstance(right, tuple):
            raise DataError(
                f"Formula {text!r} has a |, but only jaxii.OLS absorbs fixed effects. Use C() for "
                "a few groups."
            )
        terms = tuple(dict.fromkeys(map(factors, right)))
        outcomes = tuple(factor for term in left for factor in factors(term))
    except DataError:
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        raise DataError(
            f"Cannot parse the formula {text!r}: {restore(reason)}. Write it as 'y ~ x + I(x**2)'."
        ) from error
    return Formula(text, outcomes, terms)


@functools.lru_cache(maxsize=1024)
def split_effects(text: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """A formula without its `| firm + state^year`, and the columns of each of those effects."""
    depth = 0
    for found in re.finditer(rf"{expressions.STRING}|`[^`]*`|.", text):
        depth += {"(": 1, "{": 1, ")": -1, "}": -1}.get(found[0], 0)
        if found[0] == "|" and not depth:
            break
    else:
        return text, ()
    right, column = text[found.end() :], r"`[^`]*`|(?!\d)[\w.]+"
    one = rf"\s*(?:{column}|C\((?:{column})\))\s*"
    if not re.fullmatch(rf"{one}(?:[+^:]{one})*", right):
        raise DataError(
            f"Cannot read the fixed effects of {text!r}. After the | write columns, as in "
            "'y ~ x | firm + year', or 'state^year' for each pair of their values."
        )
    effects: list[list[str]] = []
    for sign, label in re.findall(rf"([+^:])\s*(?:C\()?({column})", "+" + right):
        if sign == "+":
            effects.append([])
        effects[-1].append(label.strip("`"))
    return text[: found.start()].strip(), tuple(dict.fromkeys(map(tuple, effects)))


def name(term: Term) -> str:
    """The name of a term's coefficient."""
    return ":".join((not f.lagged and f.column) or f.text for f in term) or "Intercept"


def spell(term: Term) -> str:
    """A term as it is written in a formula."""
    wrapped = (f.text if re.fullmatch(r"`[^`]*`|[\w.]+(\(.*\))?", f.text) else f"{{{f.text}}}"
               for f in term)  # fmt: skip
    return ":".join(wrapped) or "1"


def reads(terms: Iterable[Term]) -> tuple[Read, ...]:
    """The cells without which one of `terms` is missing."""
    return tuple(sorted({read for term in terms for factor in term for read in factor.reads}))


def mentioned(terms: Iterable[Term]) -> list[str]:
    """Every column that `terms` mention."""
    return sorted({column for term in terms for factor in term for column in factor.columns})


def evaluate(table: Table, factor: Expression, mask: np.ndarray) -> np.ndarray:
    """A plain numeric `factor` on the grid, which must be finite wherever `mask` holds."""
    values = table.remember(
        factor, lambda: np.broadcast_to(np.asarray(_evaluate(table, factor), float), table.shape)
    )
    _check_finite(factor.text, values, mask)
    return values


def build(
    table: Table,
    terms: tuple[Term, ...],
    mask: np.ndarray,
    outcomes: Collection[str] = (),
    final: bool = True,
) -> list[Column]:
    """The design's columns, valid where `mask` holds. Factors in `outcomes` are left to JAX.

    A design that is only tried out, and not `final`, takes labelled numbers as numbers.
    """
    factors = dict.fromkeys(factor for term in terms for factor in term)
    simulated = {factor for factor in factors if not factor.columns.isdisjoint(outcomes)}
    for factor in simulated:
        if not factor.plain:
            raise DataError(
                f"Cannot differentiate {factor.text}, which involves a simulated outcome. Such "
                "terms may use arithmetic, I(), lag(), log, exp, sqrt, abs and np functions. For "
                "categories, have the simulator return an indicator of each as an outcome."
            )
    fixed = [factor for factor in factors if factor not in simulated]
    for label in {factor.column for factor in fixed if factor.column and final}:
        _check_labels(table, label)
    if not all(f.plain and all(map(table.is_numeric, f.columns)) for f in fixed):
        return _expand(table, terms, mask, simulated)
    values = {factor: evaluate(table, factor, mask) for factor in fixed}
    columns = []
    for term in terms:
        parts = [values[factor] for factor in term if factor in values]
        product = functools.reduce(np.multiply, parts) if parts else None
        inside = tuple(factor for factor in term if factor in simulated)
        columns.append(Column(name(term), product, inside, term[0] if len(term) == 1 else None))
    return _told_apart(columns, [len(t) == 1 and name(t) in t[0].columns for t in terms])


def _told_apart(columns: list[Column], lone: list[bool]) -> list[Column]:
    """Put backticks on a `lone` column of the data if another term has its name, as Intercept."""
    taken = {c.name for c, is_lone in zip(columns, lone, strict=True) if not is_lone}
    return [
        dataclasses.replace(c, name=f"`{c.name}`") if is_lone and c.name in taken else c
        for c, is_lone in zip(columns, lone, strict=True)
    ]


def _check_labels(table: Table, label: str) -> None:
    """Refuse a term that could as well be a number as a set of dummies."""
    if table.remember(("labelled", label), lambda: is_labelled(table.series(label))):
        spelt, levels = expressions.quote(label), table.series(label).cat.categories
        number = f"I({spelt}) for the number, or " if table.is_numeric(label) else ""
        raise DataError(
            f"Column {label!r} is an ordered categorical of {listing(levels, 4)}, as a number "
            f"with a Stata value label is. Write {number}C({spelt}) for dummies. To keep it a "
            "number, read the file with convert_categoricals=False."
        )


def _evaluate(table: Table, factor: Expression, raw: bool = False) -> np.ndarray:
    """A factor on the grid. If `raw`, it is a column or its lag, whose values stay as they are."""
    if factor.lagged and not table.ordered:
        raise DataError(
            f"{factor.text} needs an order in time. Wrap the frame in jaxii.Panel or "
            "jaxii.TimeSeries."
        )

    def column(label: str) -> np.ndarray:
        if not raw:
            return table.numbers(label)
        codes, ids = table.identify(label)
        return np.append(ids.to_numpy(object), [None])[codes]  # type: ignore[list-item]

    def lag(values: np.ndarray, periods: int, fill: Fill, needs: tuple[Read, ...]) -> np.ndarray:
        moved = np.roll(np.broadcast_to(values, table.shape), periods, 0)
        if fill is None:
            return moved
        known = expressions.all_known(table.known, needs, np.ones(table.shape, bool))
        return np.where(known, moved, fill)

    try:
        with np.errstate(all="ignore"):
            return factor.evaluate(np, column, lag)
    except (AttributeError, NameError, TypeError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"Cannot evaluate {factor.text}: {error}.") from error


def _check_finite(label: str, values: np.ndarray, mask: np.ndarray) -> None:
    bad = mask & ~np.isfinite(values)
    if bad.any():
        raise DataError(
            f"{label} is infinite or undefined in {bad.sum()} rows whose inputs are not missing. "
            "Change the transformation, or set the inputs of those rows to NaN."
        )


class _Placeholders(ast.NodeTransformer):
    """Swaps columns and lags for names in a frame of the usable cells, for formulaic to encode."""

    def __init__(self, table: Table, mask: np.ndarray):
        self.table, self.mask = table, mask
        self.frame: dict[str, np.ndarray | pd.Categorical] = {}
        self.factors: dict[str, Expression] = {}
        self.categories = False  # whether the factor at hand is a C() of a column
        self._tokens: dict[tuple[str, bool], str] = {}

    def token(self, factor: Expression, values: np.ndarray | pd.Categorical) -> str:
        key = factor.text, values.dtype == float
        token = self._tokens.setdefault(key, f"_v{len(self._tokens)}_")
        self.factors[token], self.frame[token] = factor, values
        return token

    def visit_Name(self, node: ast.expr) -> ast.expr:
        factor = expressions.parse(expressions.source(node))
        label, table = factor.column, self.table
        original = table.series(min(factor.columns))
        categorical = isinstance(original.dtype, pd.CategoricalDtype)
        if label and (not table.is_numeric(label) or (categorical and self.categories)):
            raw = _evaluate(table, factor, raw=True)[self.mask]
            levels = None
            if categorical:
                stated = (x.strip() if isinstance(x, str) else x for x in original.cat.categories)
                levels = list(dict.fromkeys([*stated, *pd.unique(raw)]))
            coded = pd.Categorical(raw, levels).remove_unused_categories()
            return ast.Name(self.token(factor, coded), ast.Load())
        values = _evaluate(table, factor)[self.mask]
        if label and self.categories and np.abs(values).max() >= EXACT:
            values = np.array(_evaluate(table, factor, raw=True)[self.mask].tolist())
        elif original.dtype.kind in "iu" and (values == np.round(values)).all():
            values = values.astype(np.int64) if np.abs(values).max() < 2**63 else values
        return ast.Name(self.token(factor, values), ast.Load())

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        named = getattr(node.value, "id", None) in ("np", "contr")
        return node if named else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if expressions.is_call(node, "lag") or expressions.is_call(node, "Q"):
            return self.visit_Name(node)
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        return node

    def restore(self, text: str) -> str:
        return re.sub(r"_v\d+_", lambda found: name((self.factors[found[0]],)), text)


def _expand(
    table: Table, terms: tuple[Term, ...], mask: np.ndarray, simulated: set[Expression]
) -> list[Column]:
    """Let formulaic encode categories, splines and the like, with ones for simulated factors."""
    import formulaic

    swap = _Placeholders(table, mask)
    tokens = {f: swap.token(f, np.ones(mask.sum())) for f in simulated}

    def rewrite(factor: Expression) -> str:
        if factor in tokens:
            return tokens[factor]
        if factor.plain and all(map(table.is_numeric, factor.columns)):
            return swap.token(factor, evaluate(table, factor, mask)[mask].astype(float))
        tree = expressions.syntax(factor.text)
        if not expressions.is_call(tree, "C"):
            for label in factor.columns:
                if not table.is_numeric(label):
                    refuse_numbers_as_text(label, table.series(label))
                    if is_labelled(table.series(label)) and not re.search("['\"]", factor.text):
                        table.numbers(label)  # It names the labels that stand in the way.
        swap.categories = expressions.is_call(tree, "C") and any(
            expressions.parse(expressions.source(first)).column for first in tree.args[:1]
        )
        text = ast.unparse(swap.visit(tree))
        for label in factor.columns:
            if expressions.is_call(tree, "C") or not table.is_numeric(label):
                levels = table.series(label).nunique()
                memory.check(
                    32 * levels * mask.size,
                    f"A dummy for each of the {levels:,} values of {label!r}",
                    "Group its values, or use it as a number.",
                )
        return text if text.isidentifier() else f"{{{text}}}"

    parts = [":".join(map(rewrite, term)) or "1" for term in terms]
    text = " + ".join(["0", *sorted(parts, key=lambda part: part != "1")])
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.Formula(text, _ordering="none").get_model_matrix(
                pd.DataFrame(swap.frame), na_action="ignore", context={}
            )
    except Exception as error:
        raise DataError(f"Cannot build the formula's terms: {swap.restore(str(error))}") from error
    columns = []
    for label in matrix.columns:
        values = np.zeros(table.shape)
        values[mask] = matrix[label].to_numpy(float)
        _check_finite(swap.restore(label), values, mask)
        inside = tuple(sorted((f for f in simulated if tokens[f] in label), key=lambda f: f.text))
        bare = label == "Intercept" or set(label.split(":")) <= set(tokens.values())
        columns.append(Column(swap.restore(label), None if bare else values, inside))
    lone = {t for t, factor in swap.factors.items() if factor.column and not factor.lagged}
    return _told_apart(columns, [label in lone for label in matrix.columns])
