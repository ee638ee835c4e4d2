"""Tables of several results for papers, made by maketables."""

import html
import re
from collections.abc import Sequence
from typing import Any

from jaxii.errors import check_choice, require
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
        **options: Passed to `maketables.ETable`. Any `labels` are used as they are.
    """
    check_choice("format", format, ("latex", "html"))
    fits = [results] if isinstance(results, Result) else list(results)
    labels = options.pop("labels", None) or {}
    # maketables takes names apart at colons and brackets, so it is given stand-ins for them.
    names = dict.fromkeys(n for fit in fits for n in (*fit.params.index, fit.__maketables_depvar__))
    stand_ins = {name: f"jaxiiname{i}x" for i, name in enumerate(names)}
    quote = _latex if format == "latex" else html.escape
    texts = {token: labels.get(name, quote(name)) for name, token in stand_ins.items()}
    for option in options.keys() & {"keep", "drop", "order"}:
        wanted = [options[option]] if isinstance(options[option], str) else options[option]
        options[option] = [stand_ins[n] for one in wanted for n in names if re.search(one, n)]
    renamed = [_Renamed(fit, stand_ins) for fit in fits]
    made = require("maketables", "tables").ETable(renamed, **options)
    source = made.make(type="tex") if format == "latex" else made.make(type="gt").as_raw_html()
    return re.sub(r"jaxiiname\d+x", lambda found: texts[found[0]], source)


def _latex(name: str) -> str:
    return "".join(_LATEX.get(character, character) for character in name)


class _Renamed:
    def __init__(self, fit: Result, stand_ins: dict[str, str]):
        self.__maketables_coef_table__ = fit.__maketables_coef_table__.rename(stand_ins)
        self.__maketables_depvar__ = stand_ins[fit.__maketables_depvar__]
        self._fit = fit

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fit, name)
