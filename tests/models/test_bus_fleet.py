"""Rust's files: reading them, fetching them from a local server, and fitting the real fleet."""

import functools
import hashlib
import http.server
import socket
import threading
from pathlib import Path

import bus_oracle as oracle
import numpy as np
import pandas as pd
import pooch
import pytest

import jaxii
from jaxii import cli
from jaxii.datasets import bus
from jaxii.examples.bus import MAXIMUM_LIKELIHOOD, MODEL

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
real = pytest.mark.skipif(
    not (SHARED / "rust-1987").is_dir(), reason="Rust's files are not in ../shared/data/rust-1987"
)


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    """An empty cache, and a source at which nothing listens: no test reaches the real one."""
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(bus, "_SOURCE", f"http://127.0.0.1:{closed.getsockname()[1]}/")
        yield tmp_path / "cache" / "rust-1987"


@pytest.fixture
def folder(tmp_path):
    """One bus a file, which goes 3,000 miles a month. That of group 2 gets two new engines."""
    folder = tmp_path / "files"
    folder.mkdir()
    for group, file in enumerate(bus._GROUPS, 1):
        first, second = (10_000, 21_000) if group == 2 else (0, 0)
        header = [100 + group, 1, 80, 0, 0, first, 0, 0, second, 1, 80]
        numbers = [*header, *range(0, 3000 * (file.block - 11), 3000)]
        (folder / file.name).write_text("".join(f"{number:7d}\n" for number in numbers))
    return folder


@pytest.fixture
def requests(monkeypatch, folder):
    """Serve `folder` as the source, and list the paths that are asked for."""
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    handler = functools.partial(Handler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        sums = [hashlib.sha256((folder / f.name).read_bytes()).hexdigest() for f in bus._GROUPS]
        files = [f._replace(sha256=digest) for f, digest in zip(bus._GROUPS, sums, strict=True)]
        monkeypatch.setattr(bus, "_GROUPS", files)
        monkeypatch.setattr(bus, "_SOURCE", f"http://127.0.0.1:{server.server_port}/")
        yield asked
        server.shutdown()


def test_mileage_restarts_at_each_replacement(folder):
    frame = jaxii.datasets.bus_engines(folder)
    assert frame.groupby("bus").size().to_dict() == {101: 25, 102: 49, 103: 70, 104: 117}
    twice = frame[frame["group"] == 2].head(9)
    assert (twice["mileage"] // 1000).tolist() == [0, 3, 6, 9, 2, 5, 8, 0, 3]
    assert twice["state"].tolist() == [0, 0, 1, 1, 0, 1, 1, 0, 0]
    assert twice["replace"].tolist() == [0, 0, 0, 1, 0, 0, 1, 0, 0]
    assert frame["replace"].sum() == 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text + "1\n", "37 numbers"),
        (lambda text: "", "0 numbers"),
        (lambda text: "<html>", "whole numbers"),
        (lambda text: text.replace("72000", "1"), "runs backwards"),
    ],
)
def test_a_damaged_file_is_named(folder, spoil, message):
    file = folder / "g870.asc"
    file.write_text(spoil(file.read_text()))
    with pytest.raises(jaxii.DataError, match=f"g870.asc.*{message}"):
        bus.bus_engines(folder)


def test_a_missing_file_is_named_and_not_fetched(folder, requests, capsys):
    (folder / "rt50.asc").unlink()
    assert cli.main(["--no-cache", "example", "bus", "--data", str(folder)]) == 1
    assert "Fetch 'rt50.asc' from" in capsys.readouterr().err
    assert not requests


def test_files_are_downloaded_once(folder, requests):
    for _ in range(2):
        assert bus.bus_engines().equals(bus.bus_engines(folder))
    assert requests == [f"/{file.name}" for file in bus._GROUPS]


def test_an_altered_download_is_refused_and_not_kept(folder, requests, cache):
    (folder / "g870.asc").write_text("1\n" * 36)
    with pytest.raises(jaxii.StorageError, match="g870.asc.*checksum"):
        bus.bus_engines()
    assert not list(cache.iterdir())


def test_offline_it_says_what_to_fetch_and_where_to_put_it(cache):
    with pytest.raises(jaxii.StorageError) as raised:
        bus.bus_engines()
    for words in (bus._SOURCE, str(cache), *(file.name for file in bus._GROUPS)):
        assert words in str(raised.value)


@pytest.fixture(scope="module")
def tidied():
    return pd.read_csv(SHARED / "rust_bus.csv")


@real
def test_the_real_files_match_their_checksums_and_an_independent_tidying(tidied):
    for file in bus._GROUPS:
        assert pooch.file_hash(str(SHARED / "rust-1987" / file.name)) == file.sha256
    frame = bus.bus_engines(SHARED / "rust-1987")
    pd.testing.assert_frame_equal(frame, tidied[frame.columns])


@real
@pytest.mark.slow
def test_the_real_fleet_is_within_one_standard_error_of_maximum_likelihood(tidied, capsys):
    theta, se, increments = oracle.maximum_likelihood(tidied)
    np.testing.assert_allclose(list(MAXIMUM_LIKELIHOOD.values()), np.c_[theta, se], atol=1e-3)
    panel = jaxii.Panel(tidied, unit="bus", time="month")
    np.testing.assert_allclose(MODEL.estimate_increments(panel), increments)
    fit = jaxii.estimate(MODEL, panel)
    assert fit.converged and list(fit.params.index) == ["replacement_cost", "operating_cost"]
    assert (np.abs(fit.params - theta) < np.minimum(se, fit.se)).all()

    far = jaxii.estimate(MODEL, panel, start={"replacement_cost": 2.0, "operating_cost": 0.5})
    assert (np.abs(far.params - fit.params) < 0.01 * fit.se).all()

    assert cli.main(["--no-cache", "example", "bus", "--data", str(SHARED / "rust-1987")]) == 0
    printed = capsys.readouterr().out
    assert printed.count(f"{fit.params['replacement_cost']:.2f}") and "Converged    yes" in printed
