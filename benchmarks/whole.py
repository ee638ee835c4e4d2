"""Studies with each fit compiled whole, beside the same with the solver on the host.

python -m benchmarks.whole [--replications R] [DESIGN ...]
"""

import argparse
import os
import time
import warnings
from unittest import mock

import jax
import numpy as np

import jaxii
from benchmarks import coverage
from benchmarks.measure import row
from jaxii.estimators.indirect import replications


def timed(design, whole, **options):
    """A study, its first and second times, and how many stacks the host's solver fitted."""
    jax.clear_caches()
    seconds, host = [], mock.Mock(wraps=replications.from_host)
    with (
        mock.patch.dict(os.environ, JAXII_WHOLE_FITS=str(whole)),
        mock.patch.object(replications, "from_host", host),
        warnings.catch_warnings(action="ignore"),
    ):
        for _ in range(2):
            host.reset_mock()
            began, study = time.perf_counter(), jaxii.monte_carlo(*design, **options)
            seconds.append(time.perf_counter() - began)
    return study, "{:.1f} s, {:.2f} s".format(*seconds), host.call_count


def main():
    designs = coverage.designs() | coverage.hard_designs()
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(designs))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--simulations", type=int, default=20)
    parser.add_argument("--metric", default="wald")
    options = vars(parser.parse_args()) | {"progress": False}
    times = "Host: first, later", "Whole: first, later", "Left to the host"
    print(row("Design", *times, "Gaps in s.e.: median, most", "In the errors", "Failed"))
    print("|---" * 7 + "|")
    for name in options.pop("designs") or designs:
        host, slow, _ = timed(designs[name], False, **options)
        whole, quick, left = timed(designs[name], True, **options)
        gaps = ((whole.estimates - host.estimates) / host.se).abs().max(axis=1)
        ratios = (whole.se / host.se - 1).abs().max(axis=1)
        apart = "{:.1g}, {:.1g}".format(*gaps.quantile([0.5, 1]))
        errors = "{:.1%}, {:.1%}".format(*np.nanquantile(ratios, [0.5, 1]))
        failed = f"{len(host.failures)}, {len(whole.failures)}"
        print(row(name, slow, quick, left, apart, errors, failed), flush=True)


if __name__ == "__main__":
    main()
