"""A folder of finished replications: a manifest and CSV parts. docs/formats.md describes it."""

import csv
import hashlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxii._backend import files
from jaxii.errors import StorageError
from jaxii.montecarlo import fingerprint
from jaxii.montecarlo.experiment import Replication

KIND, VERSION = "jaxii Monte Carlo store", 1
_COLUMNS = (
    "cell",
    "replication",
    "parameter",
    "estimate",
    "se",
    "j_statistic",
    "j_df",
    "seconds",
    "failure",
)


class Store:
    """An open store.

    Attributes:
        cells: For each experiment, its `labels` in the grid, the `truth` and its `fingerprint`.
    """

    def __init__(self, path: Path):
        self.path = path
        self.cells: list[dict[str, Any]] = files.read_document(
            path / "manifest.json", KIND, VERSION
        )[1]["cells"]

    @classmethod
    def open(cls, path: Path, cells: list[dict[str, Any]]) -> "Store":
        """The store at `path`, made if need be, and refused if it holds other experiments."""
        if not (path / "manifest.json").exists():
            if path.is_file() or any(not entry.name.startswith(".") for entry in path.glob("*")):
                raise StorageError(f"{path} exists and is not a store. Name a new or empty folder.")
            try:
                path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise StorageError(f"Cannot make the store {path}: {error.strerror}.") from error
            files.write_document(path / "manifest.json", KIND, VERSION, {"cells": cells})
        store = cls(path)
        old, new = ([cell["labels"] for cell in part] for part in (store.cells, cells))
        found = [f"the grid (stored {old}, now {new})"] * (old != new)
        for stored, current in () if found else zip(store.cells, cells, strict=True):
            found += fingerprint.differences(stored["fingerprint"], current["fingerprint"])
        if found:
            raise StorageError(
                f"The store {path} holds a different experiment. It differs in: "
                f"{'; '.join(dict.fromkeys(found))}. Repeat that call, or name a new folder."
            )
        return store

    def append(self, cell: int, replications: Sequence[Replication]) -> None:
        """Write one part. Its name ends in a checksum of its content."""
        buffer, names = io.StringIO(), list(self.cells[cell]["truth"])
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(_COLUMNS)
        for one in replications:
            shared = float(one.j_statistic), int(one.j_df), one.seconds, one.failure
            rows = zip(names, one.estimate.tolist(), one.se.tolist(), strict=True)
            writer.writerows((cell, one.number, *row, *shared) for row in rows)
        text = buffer.getvalue()
        name = f"part-{cell:03}-{replications[0].number:07}-{_digest(text.encode())}.csv"
        files.write(self.path / name, text)

    def read(self) -> list[dict[int, Replication]]:
        """Each cell's replications by number."""
        done: list[dict[int, Replication]] = [{} for _ in self.cells]
        for path in sorted(self.path.glob("part-*.csv")):
            content = path.read_bytes()
            if not path.stem.endswith(_digest(content)):
                raise StorageError(
                    f"{path} is damaged: its checksum does not match. Delete that file, and the "
                    "same call will compute its replications again."
                )
            rows = list(csv.reader(io.StringIO(content.decode(), newline="")))[1:]
            cell = int(rows[0][0])
            size = len(self.cells[cell]["truth"])
            for first in range(0, len(rows), size):
                _, number, _, _, _, statistic, df, seconds, failure = rows[first]
                estimate, se = np.array([row[3:5] for row in rows[first : first + size]], float).T
                rest = float(statistic), int(df), float(seconds), failure
                done[cell][int(number)] = Replication(int(number), estimate, se, *rest)
        return done


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
