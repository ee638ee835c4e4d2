"""Fetching data files once into the user's cache."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxii.errors import StorageError, listing, require


def fetch(source: str, checksums: Mapping[str, str], name: str) -> Path:
    """The folder called `name` in the cache, with each file from `source` and verified."""
    pooch = require("pooch", "data")
    folder, downloader = Path(pooch.os_cache("jaxii"), name), pooch.HTTPDownloader(timeout=20)
    for file, checksum in checksums.items():
        try:
            pooch.retrieve(source + file, checksum, file, folder, downloader=downloader)
        except (OSError, ValueError) as error:
            altered = "hash" in str(error) and not isinstance(error, OSError)
            cause = "its checksum is wrong" if altered else type(error).__name__
            raise StorageError(
                f"Could not download {file} ({cause}). {advice(source, checksums, folder)} Or "
                "keep them in another folder, and pass that as path= (--data on the command line)."
            ) from error
    return folder


def advice(source: str, files: Iterable[str], folder: Path) -> str:
    """How to get the files by hand."""
    return f"Fetch {listing(files)} from {source} and put them in {folder}."
