"""What identifies an experiment, so that a store is never continued with a different one.

Functions are identified by what they compute, not by their text. Tidying a simulator or changing
Python keeps a store usable, and changing a constant that it reads does not.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxii._backend.random import keys
from jaxii.estimators.indirect import schedule
from jaxii.montecarlo.experiment import Experiment

_NO_EFFECT = ("batch_size", "devices", "auxiliary", "simulations", "smoothing", "schedule")


def take(experiment: Experiment) -> dict[str, Any]:
    """Named facts about an experiment, as JSON. Floats are compared to within rounding."""
    first, facts = experiment.first, _data(experiment)
    options = {k: v for k, v in experiment.options.items() if v is not None}
    if experiment.estimator:
        name = getattr(experiment.estimator, "__name__", type(experiment.estimator).__name__)
        return facts | {"estimator": name} | {k: _plain(v) for k, v in options.items()}
    options = {
        field.name: getattr(first.options, field.name)
        for field in dataclasses.fields(first.options)
    }
    options |= {"covariance": first.covariance, "optimizer": _optimizer(first.options.optimizer)}
    observed = schedule.begin(first, experiment.roots([0])).engine.observed.beta[0]
    labels = first.pipeline.auxiliary.labels
    return facts | {
        "estimator": "estimate",
        **{k: _plain(v) for k, v in options.items() if k not in _NO_EFFECT},
        "start": first.start.tolist(),
        "simulations": [stage.simulations for stage in first.stages],
        "smoothing": [
            stage.smoothing for stage in first.stages if first.structural.traits.smoothed
        ],
        "schedule steps": [stage.steps for stage in first.stages],
        "auxiliary statistics": list(first.names),
        "auxiliary values": (labels.basis @ observed + labels.offset).tolist(),
    }


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """A phrase for each fact on which two fingerprints disagree."""
    phrases = []
    for name, old in stored.items():
        new = current.get(name)
        if not _same(old, new):
            short = len(str(old)) + len(str(new)) < 160 and "values" not in name
            phrases.append(f"{name} (stored {old}, now {new})" if short else name)
    # An option that `estimate` gained since the store was made is no difference.
    if stored.get("estimator") != "estimate":
        phrases += [f"{name} (now {current[name]})" for name in current if name not in stored]
    return phrases


def _data(experiment: Experiment) -> dict[str, Any]:
    for index in range(10):  # `experiment.first` found a good data set among these.
        try:
            structural = experiment.source(index)[2]
            made = structural.generate(keys.stream(experiment.seed, keys.Purpose.DATA, index))
            break
        except Exception:
            continue
    data, space = structural.reader.sample(), structural.space
    covariates = [v for name, v in sorted(data.columns.items()) if name not in made]
    covariates += [design.matrix for _, design in sorted(data.designs.items())]
    return {
        "seed": experiment.seed,
        "precision": str(jnp.result_type(float)),
        "model": type(experiment.model).__name__,
        "truth": dict(zip(space.layout.labels, space.values.tolist(), strict=True)),
        "bounds": _plain([space.lower, space.upper]),
        "data shape": list(data.shape),
        "data drawn afresh": callable(experiment.data),
        "data values": [_sketch(values) for values in covariates],
        "model's outcome values": {name: _sketch(values) for name, values in made.items()},
    }


def _sketch(values: np.ndarray) -> list[float]:
    flat = np.asarray(values, float).ravel()
    waves = 1.5 + np.sin(np.arange(flat.size))
    return [
        float(np.nansum(flat * waves)),
        float(np.nansum(flat**2)),
        float(np.isnan(flat) @ waves),
    ]


def _optimizer(optimizer: Any) -> Any:
    """Where two steps take an optimiser on a fixed parabola."""
    if optimizer is None:
        return None
    import optax

    def loss(point: jax.Array) -> jax.Array:
        return jnp.sum(jnp.arange(1.0, 3.0) * point**2)

    optimizer, point = optax.with_extra_args_support(optimizer), jnp.ones(2)
    state = optimizer.init(point)
    for _ in range(2):
        value, slope = jax.value_and_grad(loss)(point)
        update, state = optimizer.update(
            slope, state, point, value=value, grad=slope, value_fn=loss
        )
        point += update
    return point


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


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_same(old[name], new[name]) for name in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        tolerance = 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-3
        return bool(np.isclose(old, new, rtol=tolerance, atol=tolerance * 1e-4, equal_nan=True))
    return bool(old == new)
