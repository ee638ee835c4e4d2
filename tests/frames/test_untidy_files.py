"""Rust's files, as other systems and programs save them."""

import numpy as np
import pytest

import jaxii

BLOCKS = {"g870.asc": 36, "rt50.asc": 60, "t8h203.asc": 81, "a530875.asc": 128}


def write(folder, rename=str, form="{}\n", encoding="ascii"):
    folder.mkdir()
    for name, size in BLOCKS.items():
        numbers = [size, *[0] * 10, *(3000 * np.arange(size - 11))]
        (folder / rename(name)).write_bytes("".join(map(form.format, numbers)).encode(encoding))
    return folder


@pytest.mark.parametrize(
    "change",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"form": "{:9}\r\n"},
        {"form": "{:.7e}\n"},
        {"rename": str.upper},
    ],
)
def test_an_untidy_copy_reads_alike(tmp_path, change):
    clean = jaxii.datasets.bus_engines(write(tmp_path / "clean"))
    assert jaxii.datasets.bus_engines(write(tmp_path / "untidy", **change)).equals(clean)


def test_a_file_is_not_taken_for_the_folder(tmp_path):
    with pytest.raises(jaxii.StorageError, match="is a file. Give the folder"):
        jaxii.datasets.bus_engines(write(tmp_path / "clean") / "g870.asc")
