"""A whole fit, with its errors, as a pure function of the outcomes and a key."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxii import _settings as settings
from jaxii._backend import compiling
from jaxii._backend.random import keys
from jaxii.errors import DataError, OptionError, listing
from jaxii.estimators import record
from jaxii.estimators.indirect import replications
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate.whole import Whole
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.numerics import linalg
from jaxii.numerics.linalg import Numbers
from jaxii.params import Params

Outcomes = Mapping[str, ArrayLike]


class Solved(NamedTuple):
    """What `Problem.solve` found.

    Attributes:
        params: The estimates by name, fixed parameters included.
        se: Their standard errors.
        j: The J statistic.
        converged: Whether the fit converged, by the standard of a study's replications.
    """

    params: Params
    se: Params
    j: Numbers
    converged: Numbers


class Fitter:
    """A criterion's plan, compiled once for its shapes. The data are arguments, not constants."""

    def __init__(self, criterion: Criterion):
        design = criterion.design
        # The search served the start values, and the degrees of freedom serve only intervals.
        plan = dataclasses.replace(design.plan, search=None, interval="normal", sparing=False)
        self._design, self._stream = design.under(plan), criterion.evaluator.streams[0]
        self._constant = np.array(design.names, object)[criterion.sandwich.constant[0]]
        self._arrays, structure = compiling.split(compiling.repeat(self._design.pipeline, 1))
        self._solve, self._generate = (
            jax.jit(
                lambda arrays, *rest, f=f: f(self._design, compiling.join(arrays, structure), *rest)
            )
            for f in (_solve, _generate)
        )

    def generate(self, params: Params, key: PRNGKeyArray) -> Params:
        """See `Problem.generate`."""
        vector = jnp.concatenate([params[name].ravel() for name in self._design.space.layout.names])
        return dict(self._generate(self._arrays, vector, _stream(key, keys.Purpose.DATA)))

    def solve(self, outcomes: Outcomes | None, key: PRNGKeyArray | None) -> Solved:
        """See `Problem.solve`."""
        if self._design.generates or len(self._constant):
            cause = f"is for statistics that are constant in the data, {listing(self._constant)}"
            raise OptionError(
                f"This plan {cause if len(self._constant) else 'fits generated data sets'}, and "
                "takes its covariance in a way that cannot be compiled whole. Use jaxii.estimate "
                "or jaxii.monte_carlo with plan=."
            )
        if self._design.plan.misspecified:
            raise OptionError("The errors of misspecified=True cannot be compiled whole.")
        stream = self._stream if key is None else _stream(key, keys.Purpose.SIMULATION)
        checked = None if outcomes is None else self._checked(outcomes)
        return self._solve(self._arrays, checked, stream)

    def _checked(self, outcomes: Outcomes) -> Params:
        design, reader = self._design, self._design.structural.reader
        names, shape = reader.matched, reader.table.shape
        if design.data.targets is not None:
            names, shape = list(design.names), ()
        if not hasattr(outcomes, "keys") or any(name not in outcomes for name in names):
            raise DataError(
                f"The outcomes must be a dict with {listing(names)}, as generate gives."
            )
        for name in names:
            if np.shape(outcomes[name]) != shape:
                raise DataError(
                    f"Outcome {name!r} has shape {np.shape(outcomes[name])}, and the data {shape}. "
                    "For many data sets, use jax.vmap."
                )
        return {name: jnp.asarray(outcomes[name], float) for name in names}


def _stream(key: PRNGKeyArray, purpose: keys.Purpose) -> Numbers:
    if np.shape(key) == () and not jnp.issubdtype(jnp.asarray(key).dtype, jax.dtypes.prng_key):
        key = jax.random.key(key)
    return jax.random.bits(jax.random.fold_in(key, purpose), (4,), jnp.uint32)


@settings.numpy_rules()
def _generate(design: Design, pipelines: Pipeline, vector: Numbers, stream: Numbers) -> Params:
    pipelines = eqx.tree_at(lambda p: p.simulator.values, pipelines, vector[None])
    free, targets = vector[design.space.free], design.data.targets
    if targets is None:
        simulator = compiling.pick(pipelines, 0).simulator
        made, table = simulator.generate(stream, free), design.structural.unmasked
        # A cell that the data lack stays missing, as in `jaxii.simulate`.
        seen = simulator.data.masks
        return {k: jnp.where(seen.get(k, table.present), v, jnp.nan) for k, v in made.items()}
    count = 20 * design.plan.stages[-1].simulations if design.structural.traits.random else 1
    mean = Whole(design, pipelines, stream[None]).values(free[None], 0.0, count).mean(1)[0]
    noise = jax.random.normal(keys.key(stream, keys.PORTABLE), mean.shape)
    labels, drawn = (
        design.pipeline.auxiliary.labels,
        mean + noise @ linalg.square_root(targets.cov)[0],
    )
    return dict(zip(design.names, labels.basis @ drawn + labels.offset, strict=True))


@settings.numpy_rules()
def _solve(design: Design, pipelines: Pipeline, outcomes: Params | None, stream: Numbers) -> Solved:
    pipeline, space = compiling.pick(pipelines, 0), design.space
    if outcomes is not None and design.data.targets is not None:
        values = jnp.stack([outcomes[name] for name in design.names])
        pipeline, outcomes = eqx.tree_at(lambda p: p.auxiliary.values, pipeline, values), None
    elif outcomes is not None and design.structural.traits.weighted:
        pipeline, outcomes = pipeline.with_sampled(outcomes), None
    ends = replications.whole(design, pipeline, outcomes, stream, jnp.asarray(design.start))
    errors = record.full_errors(space.layout, ends.covariance) + 0 * ends.point[0]
    return Solved(
        space.layout.merge(ends.point, space.values),
        space.layout.unpack(jnp.where(space.layout.estimated, errors, space.errors)),
        ends.j,
        ends.converged,
    )
