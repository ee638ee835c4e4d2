"""Running experiments to the end, from where a store left off."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

from jaxii._backend import progress as bars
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
    count, experiments = executors.check_replications(replications, len(grid)), [e for _, e in grid]
    earlier = None if path is None else Store.existing(path)
    if earlier is not None and len(earlier.cells) == len(grid):
        experiments = list(map(_as_begun, experiments, earlier.cells))
    cells = [
        Cell(labels=labels, truth=experiment.true_values())
        for (labels, _), experiment in zip(grid, experiments, strict=True)
    ]
    store = None if path is None else _open(path, cells, experiments)
    stored: list[Done] = [{} for _ in grid] if store is None else store.done
    fresh: list[Done] = [{} for _ in grid]
    work = (executors.jobs(i, e, count, stored[i]) for i, e in enumerate(experiments))
    ready = sum(number < count for part in stored for number in part)
    with bars.bar(progress, title, "replications", count * len(grid), ready) as bar:
        for cell, batch in executors.run(experiments, itertools.chain(*work), executor):
            if store is not None:
                store.append(cell, batch)
            fresh[cell] |= batch
            bar.update(len(batch))
    merged = (new | old for new, old in zip(fresh, stored, strict=True))
    return cells, [{number: part[number] for number in range(count)} for part in merged]


def _as_begun(experiment: Experiment, cell: Cell) -> Experiment:
    """The experiment with the choices that were made when its store began."""
    facts = cell["fingerprint"]
    released = facts.get(fingerprint.DEFAULTS, True)
    estimator = dataclasses.replace(experiment.estimator, released_defaults=released)
    candidates = [facts[fingerprint.FIRST]] if fingerprint.FIRST in facts else experiment.candidates
    return dataclasses.replace(experiment, estimator=estimator, candidates=candidates)


def _open(path: Path, cells: list[Cell], experiments: Sequence[Experiment]) -> Store:
    for cell, experiment in zip(cells, experiments, strict=True):
        cell["fingerprint"] = fingerprint.take(experiment)
    store = Store.open(path, cells)
    for experiment, done in zip(experiments, store.read(retry=True), strict=True):
        sound = [number for number in sorted(done) if not done[number].failure]
        # One that agrees is enough: on a rough criterion, rounding can send a fit elsewhere.
        again = (agree(done[n], experiment.run([n])[n]) for n in sound[:_WITNESSES])
        if sound and not any(again):
            raise store.mismatch([f"the estimates, when replication {sound[0]} is computed again"])
    return store
