"""Versioned JSON documents, and writing files so that a crash leaves the old one or the new."""

import contextlib
import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

from jaxii.errors import StorageError


def write(path: Path, text: str) -> None:
    """Replace `path` with `text`, atomically: a crash leaves the old file or the new one."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. What was written before is intact."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_document(path: Path, kind: str, version: int, content: Any) -> None:
    """Write `content` as JSON, under the name and version of its format and with a checksum."""
    document = {"format": kind, "version": version, "sha256": _digest(content), "content": content}
    write(path, json.dumps(document, indent=1) + "\n")


def read_document(path: Path, kind: str, newest: int) -> tuple[int, Any]:
    """The version and the content of a document of this `kind`."""
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError) as error:
        raise StorageError(
            f"{path} is damaged, or is not a {kind}: it is not valid JSON."
        ) from error
    if not isinstance(document, dict) or document.get("format") != kind:
        raise StorageError(f"{path} is not a {kind}.")
    version = document.get("version")
    if isinstance(version, int) and version > newest:
        raise StorageError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({newest}). Upgrade jaxii."
        )
    whole = isinstance(version, int) and "content" in document
    if not whole or document.get("sha256") != _digest(document["content"]):
        raise StorageError(
            f"{path} is damaged: its checksum does not match. Restore it from a copy."
        )
    return document["version"], document["content"]


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
