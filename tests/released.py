"""What release 0.1.0 offered and computed. Run this file to print fixtures/numbers.json."""

import importlib
import inspect
import json
from pathlib import Path

import numpy as np
import optax
import support as s

import jaxii
from jaxii import cli

FILES = sorted((Path(__file__).parent / "cases").glob("*.py"))
CASES = {k: v for f in FILES for k, v in importlib.import_module(f"cases.{f.stem}").CASES.items()}


def public():
    """Every public function, class and method, by its dotted name."""
    for name in jaxii.__all__:
        value = getattr(jaxii, name)
        inner = value.__all__ if inspect.ismodule(value) else ()
        for path, member in [(f"{name}.{n}", getattr(value, n)) for n in inner] or [(name, value)]:
            yield path, member
            if inspect.isclass(member) and not issubclass(member, Exception):
                methods = (n for n in dir(member) if not n.startswith("_"))
                yield from ((f"{path}.{n}", getattr(member, n)) for n in methods)


def arguments(value):
    """The name, kind and default of each argument, or None for what takes none of its own."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def flags(parser=None, path="jaxii"):
    """The options of each command."""
    found = {path: []}
    for action in (parser or cli._parser())._actions:
        found[path] += action.option_strings
        for name, inner in action.choices.items() if isinstance(action.choices, dict) else ():
            found |= flags(inner, f"{path} {name}")
    return found


def built_in(name, estimator=jaxii.estimate):
    model, truth, covariates, options = CASES[name]()
    data = jaxii.simulate(model, truth, covariates)
    data = covariates.like(data) if isinstance(covariates, jaxii.Table) else data
    return estimator(model, data, **options)


def probit(**options):
    return jaxii.estimate(s.PROBIT, s.probit_frame(), s.PARABOLA, **options)


def study(**options):
    truth = {"a": 1.0, "b": 2.0, "s": 0.5}
    found = jaxii.monte_carlo(s.LINEAR, truth, s.covariates(), replications=3, **options)
    return found.estimates, found.se


def bootstrap(kind):
    return [jaxii.estimate(s.LINEAR, s.linear_frame(), s.PARABOLA).bootstrap(3, kind).estimates]


MODELS = {name: lambda name=name: built_in(name) for name in CASES}
ESTIMATORS = {
    "wald": probit,
    "lr": lambda: probit(metric="lr"),
    "lm": lambda: probit(metric="lm"),
    "explicit options": lambda: probit(covariance="independent", smoothing=0.02, simulations=50),
    "simulated covariance": lambda: probit(covariance="simulation", smoothing=0.02),
    "optax": lambda: probit(optimizer=optax.adam(0.05), simulations=10, smoothing=0.1),
    "sml": lambda: built_in("DynamicProbit", jaxii.sml),
    "snlls": lambda: jaxii.snlls(
        s.CURVED, jaxii.simulate(s.CURVED, {"a": 0.2, "b": 0.5}, s.covariates())
    ),
    "monte_carlo": lambda: study(auxiliary=s.PARABOLA),
    "parametric bootstrap": lambda: bootstrap("parametric"),
    "resampling bootstrap": lambda: bootstrap("resample"),
}


def numbers(run):
    """The estimates and the standard errors that `run` gives."""
    found = run()
    parts = (found.params, found.se) if isinstance(found, jaxii.Result) else found
    return [np.asarray(part).ravel().tolist() for part in parts]


if __name__ == "__main__":
    pinned = {name: numbers(run) for name, run in (MODELS | ESTIMATORS).items()}
    print("{\n" + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in pinned.items()) + "\n}")
