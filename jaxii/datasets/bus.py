"""Rust's (1987) buses, from his original files."""

import codecs
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxii.datasets import download
from jaxii.errors import DataError, StorageError, listing, spelled

# OpenSourceEconomics keeps the files under the MIT licence.
_SOURCE = (
    "https://raw.githubusercontent.com/OpenSourceEconomics/zurcher-data/"
    "d39eb4d6da1cbdcadf7e5594672bb8495e3394b0/data/original_data/"
)
_HEADER, _BIN = 11, 5000
_REPLACEMENTS = [5, 8]  # where a bus's header has the odometer at each, or 0 for none


class _File(NamedTuple):
    name: str
    block: int  # numbers for each bus
    sha256: str


_GROUPS = (
    _File("g870.asc", 36, "28c565af50b316670ebf3bc21e45b779c743fc93ff5adab375a2296a5a9ca042"),
    _File("rt50.asc", 60, "18281cf711d9ea17cbcae0b17371f3749c46d40f46f2b44bde8bee6360b0f43a"),
    _File("t8h203.asc", 81, "edf9548b8e343991a9d5da514fde260d70b9002d84accfbbbd9c4abc78675684"),
    _File("a530875.asc", 128, "d67a6b7ea23b1b1fa772a22e86930ce79ed2afb9b1f01f546c119349ee7badab"),
)


@spelled
def bus_engines(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Monthly records of 104 buses in Madison, Wisconsin: groups 1 to 4 of Rust (1987).

    Args:
        path: A folder with `g870.asc`, `rt50.asc`, `t8h203.asc` and `a530875.asc`. Without it
            they are downloaded once into the user's cache, and their checksums are verified.

    Returns:
        A row for each `bus` and `month`, with its `group`, its `odometer`, the `mileage` of its
        engine, the `state` (mileage in bins of 5,000), and `replace`, which is 1 at the last
        reading before a new engine.

    Examples:
        `bus_engines()` downloads the real records. To show the columns without a download, these
        files each hold one made-up bus: 11 numbers of header, then its odometer readings.

        >>> import tempfile
        >>> folder = tempfile.mkdtemp()
        >>> for name, months in {"g870": 25, "rt50": 49, "t8h203": 70, "a530875": 117}.items():
        ...     np.savetxt(f"{folder}/{name}.asc", np.r_[np.zeros(11), 4000 * np.arange(months)])
        >>> jaxii.datasets.bus_engines(folder).head(3)
           bus  group  month  odometer  mileage  state  replace
        0    0      1      0         0        0      0        0
        1    0      1      1      4000     4000      0        0
        2    0      1      2      8000     8000      1        0
    """
    checksums = {file.name: file.sha256 for file in _GROUPS}
    folder = (
        download.fetch(_SOURCE, checksums, "rust-1987") if path is None else Path(path).expanduser()
    )
    if folder.is_file():
        names = listing(file.name for file in _GROUPS)
        raise StorageError(f"{folder} is a file. Give the folder that holds Rust's {names}.")
    # The files come from MS-DOS, and some copies have their names in capitals.
    found = {file.name.lower(): file for file in sorted(folder.glob("*")) if file.is_file()}
    absent = [file.name for file in _GROUPS if file.name not in found]
    if absent:
        raise StorageError(
            f"{folder} lacks Rust's bus data. {download.advice(_SOURCE, absent, folder)}"
        )
    buses = [
        _bus(block, group, found[file.name])
        for group, file in enumerate(_GROUPS, 1)
        for block in _blocks(found[file.name], file.block)
    ]
    return pd.DataFrame({name: np.concatenate([bus[name] for bus in buses]) for name in buses[0]})


def _blocks(file: Path, block: int) -> np.ndarray:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise StorageError(f"Cannot read {file}: {error.strerror}.") from error
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    words = text.replace("\x1a", " ").split()  # Some copies have MS-DOS's end-of-file byte.
    values = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").to_numpy(float)
    whole = (values == np.round(values)) & (np.abs(values) < 1e9)
    if not whole.all():
        raise _damaged(file, f"it holds {words[whole.argmin()][:20]!r} among its whole numbers")
    numbers = values.astype(int)
    if not numbers.size or numbers.size % block:
        raise _damaged(file, f"it has {numbers.size} numbers, and each bus takes {block}")
    return numbers.reshape(-1, block)


def _bus(block: np.ndarray, group: int, file: Path) -> dict[str, np.ndarray]:
    odometer, replaced_at = block[_HEADER:], block[_REPLACEMENTS]
    if (np.diff(odometer) < 0).any():
        raise _damaged(file, f"the odometer of bus {block[0]} runs backwards")
    fitted_at = np.where(odometer[:, None] >= replaced_at, replaced_at, 0).max(1)
    mileage = odometer - fitted_at
    return {
        "bus": np.full(len(odometer), block[0]),
        "group": np.full(len(odometer), group),
        "month": np.arange(len(odometer)),
        "odometer": odometer,
        "mileage": mileage,
        "state": mileage // _BIN,
        "replace": np.append(np.diff(fitted_at) > 0, False).astype(int),
    }


def _damaged(file: Path, cause: str) -> DataError:
    return DataError(f"{file} is not in Rust's format: {cause}. Fetch it again from {_SOURCE}.")
