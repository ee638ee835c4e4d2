"""What identifies an experiment, so that no store or worker mixes it with another.

Functions are identified by what they compute. A change to smooth arithmetic shows in the outcomes
near the truth. Only a branch can hide one, so code with branches must also have the same trace.
Renaming, reordering terms or changing Python therefore keeps a store usable.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxii._backend import digest
from jaxii._backend.random import keys
from jaxii._settings import VERSION
from jaxii.montecarlo.experiment import Experiment
from jaxii.numerics.linalg import by_precision
from jaxii.simulation.structural import StructuralModel

Facts = dict[str, Any]  # JSON
FIRST, _RELEASE, _DEFAULTS = "first data set", "begun by release", "defaults of release 0.1"
_CODE = "code of the model or the auxiliary functions"
_TEXT = "own estimator's text"
_SINCE_VERSION_2 = (
    FIRST,
    _RELEASE,
    "constraints",
    _CODE,
    _TEXT,
    "own estimator's values",
    "outcome values near the truth",
)
_TRACER = f"jax {jax.__version__}, checksum 2"  # Traces are comparable only under the same one.


def take(experiment: Experiment) -> Facts:
    """Named facts about an experiment. Floats are compared to within rounding."""
    number, first = experiment.checked
    joined = experiment.source(number)[2]
    stream = keys.stream((experiment.seed, number), keys.Purpose.DATA)
    made, data, space = joined.generate(stream), joined.reader.sample(), joined.space
    covariates = [v for name, v in sorted(data.columns.items()) if name not in made]
    covariates += [design.matrix for _, design in sorted(data.designs.items())]
    traces = [trace.function.frozen.traces for *_, trace in first.structural.reader.traced]
    facts = {
        FIRST: number,
        _RELEASE: VERSION,
        "seed": experiment.seed,
        "precision": str(jnp.result_type(float)),
        "model": type(experiment.model).__name__,
        "truth": dict(zip(space.layout.labels, space.values.tolist(), strict=True)),
        "bounds": [space.lower, space.upper],
        "constraints": [space.layout.constraints, space.region.slack(space.values[space.free])],
        "data shape": data.shape,
        "data drawn afresh": callable(experiment.data),
        "data values": [_sketch(values) for values in covariates],
        "model's outcome values": {name: _sketch(values) for name, values in made.items()},
        "outcome values near the truth": _nearby(joined, stream),
        _CODE: [_TRACER, sorted({one.checksum for one in traces if one.branches and one.foreign})],
    }
    if space.errors.any():
        facts["errors of calibrated parameters"] = space.errors
    if (targets := first.data.targets) is not None:
        facts["covariance values of the targets"] = [_sketch(targets.cov), targets.correlated]
    if joined.runner is not None:
        facts[_CODE] = digest.text(joined.runner.model.function)
        facts["data values"] = [
            _sketch(v) for v in joined.runner.data.read.values() if v.dtype != object
        ]
    return _plain(facts | first.identity(experiment.estimator.seed_of(experiment.seed, number)))


def release(facts: Facts) -> str:
    """That which began the store with this fingerprint, or whose defaults it kept."""
    return str(facts.get(_RELEASE, "0.1.0" if facts.get(_DEFAULTS, True) else "0.2.0"))


def differences(stored: Facts, current: Facts) -> list[str]:
    """A phrase for each fact on which two fingerprints disagree."""
    phrases = []
    for name, old in _comparable(stored, current).items():
        new = current.get(name)
        if name in (_CODE, _TEXT):
            comparable = new is not None and old[0] == new[0]
            phrases += [name] if comparable and old != new else []
        elif not _same(old, new):
            short = len(str(old)) + len(str(new)) < 160 and "values" not in name
            phrases.append(f"{name} (stored {old}, now {new})" if short else name)
    # An option that `estimate` gained since the store was made is no difference.
    if stored.get("estimator") != "estimate":
        added = current.keys() - stored.keys() - set(_SINCE_VERSION_2)
        phrases += [f"{name} (now {current[name]})" for name in sorted(added)]
    return phrases


def upgraded(stored: Facts, current: Facts) -> Facts:
    """An earlier release's fingerprint, which agrees with the `current` one, in today's form."""
    return current | _comparable(stored, current) | {_RELEASE: release(stored)}


def _comparable(stored: Facts, current: Facts) -> Facts:
    """The `stored` facts, less those that tell of what another release chose or computed."""
    left_out = {_RELEASE, _DEFAULTS, "scales measured"}
    if release(stored) != VERSION:
        left_out |= {"own estimator's values"}
        left_out |= {"start", "auxiliary values"} if current.get("learned") else set()
    if release(stored) == "0.1.0":
        left_out |= {"jacobian", "covariance tested"}
    facts = {name: value for name, value in stored.items() if name not in left_out}
    if _RELEASE in stored or "simulations" not in facts or "schedule steps" not in facts:
        return facts
    # Those releases stated the stages that they ran, which may have been for differences.
    counts, exact = current.get("simulations", [0]), facts["smoothing"][-1:] == [0]
    if facts["simulations"][-1] in (counts[-1], min(counts[-1], 100) * exact):
        same = exact or facts["smoothing"][-1:] == current["smoothing"][-1:]
        if same and facts["schedule steps"][-1] == current["schedule steps"][-1]:
            facts |= {
                name: current[name] for name in ("simulations", "smoothing", "schedule steps")
            }
    return facts


def _nearby(joined: StructuralModel, stream: np.ndarray) -> list[list[float]]:
    """Outcomes at two points near the truth. Further away, a model's solver might never end."""
    space = joined.space
    truth, sketches = space.values[space.free], []
    size = 0.02 * np.maximum(np.abs(truth), 0.5) * (0.75 + np.sin(np.arange(len(truth))) / 4)
    for step in (size, -size):
        made = joined.at(space.region.moved(truth, step, 0.5)).outcomes(stream)
        sketches += [_sketch(values) for _, values in sorted(made.items())]
    return sketches


def _sketch(values: np.ndarray) -> list[float]:
    flat = np.asarray(values, float).ravel()
    waves = 1.5 + np.sin(np.arange(flat.size))
    with np.errstate(all="ignore"):
        return [np.nansum(flat * waves), np.nansum(flat**2), np.isnan(flat) @ waves]


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return repr(value)
    if hasattr(value, "items") and not hasattr(value, "columns"):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    finite = not isinstance(value, float) or np.isfinite(value)
    return value if finite and isinstance(value, bool | int | float | str | None) else repr(value)


def _same(old: object, new: object) -> bool:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return old.keys() == new.keys() and all(_same(old[name], new[name]) for name in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        tolerance = by_precision(1e-8, 1e-3)
        return bool(np.isclose(old, new, rtol=tolerance, atol=tolerance * 1e-4, equal_nan=True))
    if isinstance(old, str) and isinstance(new, str):  # Where an object lay in memory is no fact.
        return re.sub(" at 0x\\w+", "", old) == re.sub(" at 0x\\w+", "", new)
    return bool(old == new)
