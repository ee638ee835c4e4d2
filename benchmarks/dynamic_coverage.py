"""Bias, standard errors and coverage of the bus engine and job search models, by Monte Carlo.

python -m benchmarks.dynamic_coverage [--replications N] [--store FOLDER] [DESIGN ...]
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxii
from benchmarks.cases import bus
from jaxii.models import BusReplacement, JobSearch

COLUMNS = ["truth", "mean", "sd", "mean_se", "coverage", "coverage_mcse", "j_rejection", "failures"]


def fleet(kinds, times=1):
    """Fleets so many `times` the real one's size. The increments are estimated in each."""
    one, model = bus.data(), BusReplacement()
    frame = pd.concat([one.assign(bus=one["bus"] + 1000 * k) for k in range(times)])
    truth = {"replacement_cost": 9.77, "operating_cost": 2.62}
    return model, truth, jaxii.Panel(frame, "bus", "month"), model.statistics(kinds)


def workers(size):
    """Spells of search, about a quarter of them censored."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "educ": random.normal(size=size),
            "urban": random.integers(2, size=size),
            "insured": random.integers(2, size=size),
            "window": random.uniform(6, 24, size),
        }
    )
    model = JobSearch(
        "lwage ~ educ", "months ~ urban", "insured", found="found", limit="window", separation=0.02
    )
    truth = {"offer.Intercept": 0.0, "offer.educ": 0.1, "sigma": 0.4}
    truth |= {"arrival.Intercept": -1.6, "arrival.urban": 0.4}
    truth |= {"benefit.Intercept": -0.6, "benefit.insured": 0.4}
    return model, truth, frame, None


DESIGNS = {
    "bus": functools.partial(fleet, "logit"),
    "bus-large": functools.partial(fleet, "logit", 5),
    "bus-all": functools.partial(fleet, ["logit", "mileage", "hazard", "time"]),
    "job-search": functools.partial(workers, 2000),
}


def study(name, replications, store=None):
    """One design's replications."""
    return jaxii.monte_carlo(*DESIGNS[name](), replications=replications, store=store)


def main(designs=DESIGNS, study=study, about=__doc__):
    """Run `study` for those of `designs` that the command line names, and print each."""
    parser = argparse.ArgumentParser(description=about.partition("\n")[0])
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(designs))
    parser.add_argument("--replications", type=int, default=250)
    parser.add_argument("--store", type=Path, help="a folder for finished replications")
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(designs):
        parser.error(f"choose from {', '.join(designs)}, not {', '.join(unknown)}")
    warnings.simplefilter("ignore", jaxii.SimulationWarning)  # The failures are printed below.
    for name in arguments.designs or designs:
        found = study(name, arguments.replications, arguments.store and arguments.store / name)
        print(name, found.summary()[COLUMNS].to_string(float_format="{:.4g}".format), sep="\n")
        for reason, count in found.failures.value_counts().items():
            print(f"{count} failed: {reason}")
        print(flush=True)


if __name__ == "__main__":
    main()
