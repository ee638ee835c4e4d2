"""The rules for identifiers: which rows belong to one unit, cluster, group or category."""

import decimal
import numbers
import re
import unicodedata

import numpy as np
import pandas as pd

from jaxii.errors import DataError, listing

_MISSING = {"", ".", "nan", "<NA>"}  # as Stata and pandas write a missing value in text
_APART = "\x00"  # joins many ids into one string, which is far quicker to clean
_ZEROS = re.compile(r"\x00(?:0+(?=\d+(?:\.0*)?\x00))?(\d+)(?:\.0*)?(?=\x00)")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff"))


def factorize(
    name: str, column: pd.Series, times: pd.Series | None = None
) -> tuple[np.ndarray, pd.Index]:
    """A code for each row's id, counted from zero with -1 for a missing one, and the ids in order.

    Ids that differ only in surrounding spaces or in type, as 1 and "1" do, are one. Those that
    differ in letter case, inner spaces or leading zeros may be one or several. A panel's `times`
    can tell, because one unit has one row in a period. Without them such ids are refused.
    """
    try:
        codes, ids = pd.factorize(column, sort=True)
    except TypeError:  # Its values are of types that have no common order.
        codes, ids = pd.factorize(column)
    values = np.asarray(ids)
    if values.dtype.kind == "f":
        _check_exact(name, values)
    if values.dtype != object:
        return codes, ids
    texts = [value if type(value) is str else _text(name, value) for value in values]
    loose = _loosened(texts)
    if len(set(loose)) == len(loose) and {*_loosened([*_MISSING])}.isdisjoint(loose):
        return codes, ids

    keys = np.array([_tidy(text) for text in texts], object)
    known = ~pd.Index(keys).isin(_MISSING)
    exact, rough = _recode(codes, keys, known), _recode(codes, np.array(loose, object), known)
    numeric = any(isinstance(value, numbers.Number) for value in values)
    if rough.max() < exact.max() and _are_one(name, column, exact, rough, times):
        keys, numeric = np.array(loose, object), True
    if len(set(keys[known])) == known.sum():
        keys = np.arange(len(keys))
    elif numeric and all(key.removeprefix("-").isdecimal() for key in keys[known]):
        keys[known] = [int(key) for key in keys[known]]
    merged = _recode(np.arange(len(keys)), keys, known)
    first = np.flatnonzero(known)[np.unique(merged[known], return_index=True)[1]]
    tidied = [value.strip() if isinstance(value, str) else value for value in values[first]]
    return np.append(merged, -1)[codes], pd.Index(tidied, dtype=object)


def known(column: pd.Series) -> np.ndarray:
    """Which rows of a column of text or categories have a value."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # Its cells are lists or the like.
        return column.notna().to_numpy()
    blank = [isinstance(value, str) and _tidy(value) in _MISSING for value in values.tolist()]
    return ~np.array([*blank, True])[codes]


def _text(name: str, value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("latin-1")
    if isinstance(value, float | np.floating):
        _check_exact(name, np.array([value]))
    if isinstance(value, float | np.floating | decimal.Decimal) and value == int(value):
        return str(int(value))
    return str(value)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace(_APART, "")).strip()


def _loosened(texts: list[str]) -> list[str]:
    """Each of `texts` without its spaces, its letter case and the idle zeros of a number."""
    joined = _APART.join(["", *texts, ""])
    if not joined.isascii() or joined.count(_APART) > len(texts) + 1:
        joined = _APART.join(["", *map(_tidy, texts), ""])
    joined = "".join(joined.split()).casefold()
    if "." in joined or (_APART + "0" in joined and len(set(map(len, texts))) > 1):
        joined = _ZEROS.sub(r"\0\1", joined)
    return joined.split(_APART)[1:-1]


def _recode(codes: np.ndarray, keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`codes` again, once those with equal `keys` are joined and those not `known` are -1."""
    joined = np.full(len(keys) + 1, -1)
    joined[:-1][known] = pd.factorize(keys[known], sort=True)[0]
    return joined[codes]


def _are_one(
    name: str, column: pd.Series, exact: np.ndarray, rough: np.ndarray, times: pd.Series | None
) -> bool:
    """Whether ids that are `rough`ly equal are one. If the data cannot tell, they are refused."""
    rows = pd.DataFrame({"exact": exact, "rough": rough})
    rows = rows[(rough >= 0) & (rows.groupby("rough")["exact"].transform("nunique") > 1)]
    if times is not None:
        rows = rows.assign(time=pd.factorize(times)[0][rows.index])
        together = rows.groupby(["rough", "time"])["exact"].transform("nunique") > 1
        if not together.any() or together.mean() >= 0.5:
            return not together.any()
        rows = rows[together]
    spellings = column.iloc[rows.index[rows["rough"] == rows["rough"].iloc[0]]].unique()
    raise DataError(
        f"Column {name!r} holds {listing(spellings, 3)}, which differ only in letter case, spaces "
        "or zeros. If they are the same, spell them alike, as .str.strip().str.lower() may. If "
        f"they are not, number them: frame[{name!r}] = pandas.factorize(frame[{name!r}])[0]."
    )


def _check_exact(name: str, values: np.ndarray) -> None:
    large = np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if large.any():
        raise DataError(
            f"Column {name!r} holds ids such as {values[large][0]:.0f} as {values.dtype}, which "
            "cannot tell one that large from its neighbours. Read the column as integers "
            "(dtype='Int64') or as text. If no digits were lost, convert it to those."
        )
