"""Tables of several results for papers, made by maketables."""

import html
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxii.errors import OptionError, check_choice, require, unknown
from jaxii.results.result import Result

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a row's closing \\, a bare bracket would be read as an option.
    "]": "{]}",
}


def table(results: Result | Sequence[Result], format: str = "latex", **options: Any) -> str:
    """A table with a column for each result, as LaTeX or HTML source.

    A result can also go straight into `maketables.ETable`. That takes names for LaTeX source,
    where this function keeps them as text.

    Args:
        results: One result or several.
        format: `"latex"` or `"html"`.
        **options: Passed to `maketables.ETable`. Any `labels` are used as they are. `keep` and
            `drop` take regular expressions or whole names, and only names with `exact_match=True`.

    Examples:
        >>> data = jaxii.TimeSeries(jaxii.datasets.consumption_and_returns(), "quarter")
        >>> fit = jaxii.estimate(jaxii.models.ARMA("consumption_growth"), data)
        >>> source = jaxii.table([fit], labels={"ar1": "Persistence"})  # to write to a .tex file
        >>> "tabular" in source, "Persistence" in source
        (True, True)
    """
    check_choice("format", format, ("latex", "html"))
    fits = [results] if isinstance(results, Result) else list(results)
    labels = options.pop("labels", None) or {}
    # maketables takes names apart at colons and brackets, so it is given stand-ins for them.
    names = dict.fromkeys(n for fit in fits for n in (*fit.params.index, fit.__maketables_depvar__))
    stand_ins = {name: f"jaxiiname{i}x" for i, name in enumerate(names)}
    quote = _latex if format == "latex" else html.escape
    texts = {token: labels.get(name, quote(name)) for name, token in stand_ins.items()}
    choices = (options.pop(option, None) for option in ("keep", "drop", "order"))
    keep, drop, order = ([x] if isinstance(x, str) else [] if x is None else [*x] for x in choices)
    rows = list(dict.fromkeys(name for fit in fits for name in fit.params.index))
    rows = _select(rows, keep, drop, order, options.get("exact_match", False) in (True, None))
    options |= {"keep": [stand_ins[name] for name in rows], "exact_match": True}
    errors = np.concatenate([fit.se.reindex(rows) for fit in fits])
    least = errors[errors > 0].min(initial=1)
    if least < 5e-4 and not options.keys() & {"digits", "coef_fmt"}:  # It would print as 0.000.
        digits = 1 - int(np.floor(np.log10(least)))
        options["coef_fmt"] = f"b:.{digits}f* \n (se:.{digits}f)"
    renamed = [_Renamed(fit, stand_ins) for fit in fits]
    made = require("maketables", "tables").ETable(renamed, **options)
    source = made.make(type="tex") if format == "latex" else made.make(type="gt").as_raw_html()
    return re.sub(r"jaxiiname\d+x", lambda found: texts[found[0]], source)


def _select(
    names: list[str], keep: list[str], drop: list[str], order: list[str], exact: bool
) -> list[str]:
    """The rows that maketables would show, were it given the names themselves."""

    def matches(pattern: str) -> list[str]:
        if exact or (pattern in names and re.search(r"[^\w ]", pattern)):
            return [pattern] if pattern in names else []
        try:
            return [name for name in names if re.search(pattern, name)]
        except re.error:  # As "I(age **" is no pattern, it is part of a name.
            return [name for name in names if pattern in name]

    kept = [name for pattern in keep for name in matches(pattern)] if keep else names
    if not kept:
        raise OptionError("keep= matches no row. " + unknown("parameter", keep[0], names))
    dropped = {name for pattern in drop for name in matches(pattern)}
    first = [name for entry in order for name in ([entry] if entry in names else matches(entry))]
    rows = [n for n in dict.fromkeys([*first, *kept]) if n in kept and n not in dropped]
    if not rows:
        raise OptionError(f"drop={drop!r} leaves the table without a row.")
    return rows


def _latex(name: str) -> str:
    return "".join(_LATEX.get(character, character) for character in name)


class _Renamed:
    def __init__(self, fit: Result, stand_ins: dict[str, str]):
        self.__maketables_coef_table__ = fit.__maketables_coef_table__.rename(stand_ins)
        self.__maketables_depvar__ = stand_ins[fit.__maketables_depvar__]
        self._fit = fit

    def __getattr__(self, name: str) -> object:
        return getattr(self._fit, name)
