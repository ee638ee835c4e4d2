"""A folder of a fit's finished evaluations. docs/formats.md describes it.

A fit is a pure function of its evaluations. So the same call, run again, retraces the search from
the folder in moments and carries on from where it was stopped.
"""

import base64
import contextlib
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import numpy.typing as npt

from jaxii._backend import files
from jaxii.errors import StorageError

KIND, VERSION = "jaxii evaluations", 2


class Journal:
    """The folder at `path`, made if need be, and refused unless it has this `identity`."""

    def __init__(self, path: Path, identity: dict[str, object]):
        self._path, manifest = path, path / "evaluations.json"
        if not manifest.exists():
            if path.is_file() or any(not entry.name.startswith(".") for entry in path.glob("*")):
                raise StorageError(
                    f"{path} exists and is not a fit's store. Name a new or empty folder."
                )
            with contextlib.suppress(OSError):  # The write then says what is wrong.
                path.mkdir(parents=True, exist_ok=True)
            files.write_document(manifest, KIND, VERSION, identity)
        stored = files.read_document(manifest, KIND, VERSION)[1]
        if changed := [name for name, value in identity.items() if stored.get(name) != value]:
            raise StorageError(
                f"The store {path} holds a different fit. It differs in: {'; '.join(changed)}. "
                "Repeat that call, or name a new folder."
            )

    def file(self, kind: str, request: bytes) -> Path:
        """Where the answer to a `request` of this `kind` is kept."""
        return self._path / f"{kind}-{hashlib.sha256(request).hexdigest()[:24]}.json"

    def kept(
        self, kind: str, request: bytes, compute: Callable[[], Sequence[np.ndarray]]
    ) -> Sequence[np.ndarray]:
        """The arrays that `compute` returns, which is called only if they are not in the folder."""
        if (path := self.file(kind, request)).exists():
            content = files.read_document(path, KIND, VERSION)[1]
            return [
                np.frombuffer(base64.b64decode(one["bytes"]), "<f8").reshape(one["shape"])
                for one in content.get("arrays", [content])  # Version 1 holds a single array.
            ]
        arrays = compute()
        encoded = [
            {"shape": one.shape, "bytes": base64.b64encode(one.astype("<f8").tobytes()).decode()}
            for one in arrays
        ]
        files.write_document(path, KIND, VERSION, {"arrays": encoded})
        return arrays


def checksum(arrays: Sequence[npt.ArrayLike]) -> str:
    """One that any change to these `arrays` alters."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
