"""The published shares of DellaVigna, List, Malmendier and Rao's (2017) door-to-door survey."""

import itertools
import os
from pathlib import Path

import numpy as np

from jaxii.datasets import download
from jaxii.errors import DataError, StorageError, spelled
from jaxii.frames.targets import Targets

# Pozzi and Nunnari keep the file under the MIT licence.
_SOURCE = (
    "https://raw.githubusercontent.com/MassimilianoPozzi/"
    "python_julia_structural_behavioral_economics/698797ccd6505a91e917de20eec0c277adc1b278/"
    "dellavigna-list-malmendier-rao-2017/input/"
)
_FILE, _SHA256 = "Moments.mat", "1cc62861d2ce81f2e06d4abebb1a74809ee1e1cb864aa85fae91d58d6a50e0a3"
_TURNOUT, _TURNOUT_SE = 0.6, 0.0109
GROUPS, SURVEYS = ("voter", "nonvoter"), ("0usd5min", "10usd10min", "10usd5min")
FLYERS = ("none", "survey", "election", "survey_optout", "election_optout")
_BLOCKS = (
    (["home"], GROUPS, FLYERS, SURVEYS),
    (["survey"], GROUPS, FLYERS, SURVEYS),
    (["optout"], GROUPS, FLYERS[3:], SURVEYS),
    (["survey"], GROUPS, FLYERS, ("uninformed", "informed")),
    (["lie"], GROUPS, ("5min", "10min"), ("control", "incentive")),
)


@spelled
def voting(path: str | os.PathLike[str] | None = None) -> Targets:
    """101 shares with their covariance, from "Voting to tell others" (2017).

    Args:
        path: `Moments.mat`, or a folder that has it. Without it the file is downloaded once into
            the user's cache, and its checksum is verified.

    Returns:
        The shares who open the door, do the survey, opt out and lie, and turnout.

    Examples:
        `voting()` downloads the real shares. To show their names without a download, this file
        holds made-up ones.

        >>> import scipy.io, tempfile
        >>> file = f"{tempfile.mkdtemp()}/Moments.mat"
        >>> scipy.io.savemat(file, {"Moments": np.full(100, 0.5), "VCcontrol": np.eye(100) / 1e4})
        >>> names = jaxii.datasets.voting(file).names
        >>> len(names), names[0], names[-1]
        (101, 'home.voter.none.0usd5min', 'turnout')
    """
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    file = download.fetch(_SOURCE, {_FILE: _SHA256}, "voting") if path is None else Path(path)
    file = file.expanduser() / _FILE if file.expanduser().is_dir() else file.expanduser()
    if not file.is_file():
        raise StorageError(f"{file} is missing. {download.advice(_SOURCE, [_FILE], file.parent)}")
    try:
        content = loadmat(file)
        shares, covariance = content["Moments"].reshape(100), content["VCcontrol"].reshape(100, 100)
    except (MatReadError, OSError, KeyError, ValueError, IndexError, TypeError) as error:
        raise DataError(
            f"{file} is not the published {_FILE}. Fetch it again from {_SOURCE}."
        ) from error
    names = [".".join(parts) for block in _BLOCKS for parts in itertools.product(*block)]
    covariance = np.pad(covariance, (0, 1))
    covariance[-1, -1] = _TURNOUT_SE**2
    return Targets(dict(zip(names, shares, strict=True)) | {"turnout": _TURNOUT}, covariance)
