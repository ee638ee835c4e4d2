"""Running experiments to the end, from where a store left off."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxii._backend import progress as bars
from jaxii._settings import VERSION
from jaxii.estimators.indirect.estimator import IndirectSetup
from jaxii.estimators.indirect.plan import restored
from jaxii.montecarlo import executors, fingerprint
from jaxii.montecarlo.experiment import Done, Experiment
from jaxii.montecarlo.store import Cell, Store, agree

_WITNESSES = 3  # stored replications that are computed again before a store is continued


def run(
    grid: Sequence[tuple[dict[str, object], Experiment]],
    replications: int,
    path: Path | None,
    executor: object,
    progress: bool | None,
    title: str,
) -> tuple[list[Cell], list[Done]]:
    """The cells of a `grid` of labelled experiments, and each one's first `replications`."""
    count = executors.check_replications(replications, len(grid))
    experiments = [dataclasses.replace(experiment, count=count) for _, experiment in grid]
    earlier = None if path is None else Store.existing(path)
    if earlier is not None and len(earlier.cells) == len(grid):
        experiments = list(map(_led_as_before, experiments, earlier.cells))
    cells = [
        Cell(labels=labels, truth=experiment.true_values(), plan=_recorded(experiment))
        for (labels, _), experiment in zip(grid, experiments, strict=True)
    ]
    store = None
    if path is not None:
        for cell, experiment in zip(cells, experiments, strict=True):
            cell["fingerprint"] = fingerprint.take(experiment)
        store = Store.open(path, cells)
        experiments = list(map(_with_stored_plan, experiments, store.cells))
        for cell, experiment in zip(cells, experiments, strict=True):
            cell["plan"] = _recorded(experiment)
        _check_witnesses(store, experiments)
    stored: list[Done] = [{} for _ in grid] if store is None else store.done
    fresh: list[Done] = [{} for _ in grid]
    work = (executors.jobs(i, e, count, stored[i]) for i, e in enumerate(experiments))
    ready = sum(number < count for part in stored for number in part)
    with bars.bar(progress, title, "replications", count * len(grid), ready) as bar:
        for place, batch in executors.run(experiments, itertools.chain(*work), executor):
            if store is not None:
                store.append(place, batch)
            fresh[place] |= batch
            bar.update(len(batch))
    merged = (new | old for new, old in zip(fresh, stored, strict=True))
    return cells, [{number: part[number] for number in range(count)} for part in merged]


def _led_as_before(experiment: Experiment, cell: Cell) -> Experiment:
    """The experiment, with its design checked on the data set that its store began with."""
    first = cell["fingerprint"].get(fingerprint.FIRST)
    return experiment if first is None else dataclasses.replace(experiment, candidates=[first])


def _recorded(experiment: Experiment) -> dict[str, Any] | str | None:
    """The plan that all its replications run, as JSON, if it has one."""
    if not isinstance(first := experiment.first, IndirectSetup):
        return None
    return "each" if first.estimator.each else dataclasses.asdict(first.plan)


def _with_stored_plan(experiment: Experiment, cell: Cell) -> Experiment:
    """The experiment under the plan that its store began with. Release 0.2 recorded none."""
    number, first = experiment.checked
    if not isinstance(first, IndirectSetup):
        return experiment
    plan = first.plan
    if isinstance(stored := cell.get("plan"), dict):
        plan = restored(stored)
    elif fingerprint.release(cell["fingerprint"]) == "0.1.0":
        plan = first.plan_of_release_0_1()
    if plan == first.plan:
        return experiment
    estimator = experiment.estimator.following(first.under(plan))
    return dataclasses.replace(experiment, estimator=estimator, candidates=[number])


def _check_witnesses(store: Store, experiments: Sequence[Experiment]) -> None:
    """Refuse a store whose replications come out otherwise, of those whose plan is still run."""
    for experiment, done in zip(experiments, store.read(retry=True), strict=True):
        planned = isinstance(experiment.first, IndirectSetup)
        known = VERSION, "0.1.0" if planned else None
        sound = [n for n in sorted(done) if not done[n].failure and done[n].release in known]
        # One that agrees is enough: on a rough criterion, rounding can send a fit elsewhere.
        # So can the solver, which depends on the device and the size of the study.
        ways = (dataclasses.replace(experiment, whole=whole) for whole in (False, True) if planned)
        tries = (
            (way, n) for way in itertools.chain([experiment], ways) for n in sound[:_WITNESSES]
        )
        again = (agree(done[n], way.run([n])[n]) for way, n in tries)
        if sound and not any(again):
            raise store.mismatch([f"the estimates, when replication {sound[0]} is computed again"])
