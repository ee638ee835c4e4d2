"""Simulated maximum likelihood, for any model whose likelihood is a Gaussian orthant probability."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii import compiling, ghk, keys, linalg, memory, simulator
from jaxii.data.reader import no_rows
from jaxii.data.sample import Sample
from jaxii.data.table import Table, as_table
from jaxii.errors import (
    ConvergenceWarning,
    IdentificationError,
    ModelError,
    SimulationWarning,
    check_count,
    spelled,
)
from jaxii.estimation import setup
from jaxii.estimation.solver import Local
from jaxii.estimators.extremum import Extremum
from jaxii.model import AbstractModel
from jaxii.params import Params, Values
from jaxii.results.record import Doubt
from jaxii.results.result import Result
from jaxii.simulator import Attached, Simulator

_NEAR = 0.3  # Within this many standard errors of the maximum, the Hessian is worth its cost.
_BIAS_MATTERS = 0.5  # standard errors
_CPU_BLOCK = 2**14  # utilities times draws times cases that go through together, to stay in cache


@runtime_checkable
class HasLikelihood(Protocol):
    """What `sml` needs of a model, besides the usual."""

    def likelihood(self, params: Params, data: Sample) -> ghk.Orthant:
        """The event that the observed outcomes in `data` stand for."""

    def likelihood_rows(self, table: Table) -> np.ndarray:
        """The cells whose outcomes it explains. Refuse here any data that it cannot."""


class _Detail(NamedTuple):
    """What is learnt at a point besides the criterion. Every field has one lane first.

    Attributes:
        bias: That of the simulated log-likelihood.
        shift: The bias of the estimates that follows from it, in standard errors.
        saddle: Whether the log-likelihood curves upward in some direction.
    """

    bias: np.ndarray
    shift: np.ndarray
    saddle: np.ndarray


@spelled
def sml(
    model: AbstractModel,
    data: Any,
    *,
    simulations: int = 50,
    seed: int = 0,
    start: Values | None = None,
    fixed: Values | None = None,
) -> Result:
    """Estimate a probit model by simulated maximum likelihood, with the GHK simulator.

    Standard errors are a sandwich of the Hessian and each unit's score. The result's `measures`
    hold the `log_likelihood`, and the `log_likelihood_bias` that the simulation gives it.

    Args:
        model: A `DynamicProbit`, a `MultinomialProbit`, or any model with the methods
            `likelihood` and `likelihood_rows`.
        data: As in `estimate`.
        simulations: The number of draws for each unit. The estimates have a bias in proportion
            to its inverse, and the fit warns when that matters.
        seed: Determines the draws.
        start: Start values by name, in place of the model's.
        fixed: Values by name at which to hold some parameters.
    """
    count, root = check_count("simulations", simulations), keys.root(seed, keys.Purpose.SIMULATION)
    table, space = simulator.prepare(model, data)
    if not isinstance(model, HasLikelihood):
        raise ModelError(
            f"sml needs a model that states its likelihood, as DynamicProbit and MultinomialProbit "
            f"do, and {type(model).__name__} does not. Use jaxii.estimate, which only simulates."
        )
    attached = simulator.attach(model, table, space.assign(start).assign(fixed, fix=True).check())
    simulator.observe(attached)
    space = setup.with_start(space, model, table, start, fixed)
    attached = dataclasses.replace(attached, space=space)
    size, cases = _read(attached, count)
    draws = f"{count:,} GHK draws for each case" if size > 1 else "none needed: it is exact"
    block = cases if jax.default_backend() != "cpu" else max(_CPU_BLOCK // (size * count), 16)
    blocks = -(-cases // block)
    shape = blocks, size - 1, count if size > 1 else 1, -(-cases // blocks)
    extremum = Extremum(
        "Simulated maximum likelihood",
        functools.partial(_criterion, root, shape),
        {"Simulations": draws, "Covariance": "sandwich, independent units"},
        _measures,
        functools.partial(_doubts, space.free_labels, count),
    )
    return extremum.fit(attached, sml, as_table(data), {"simulations": count, "fixed": fixed}, seed)


def _read(attached: Attached, count: int) -> tuple[int, int]:
    """Load what the likelihood reads. Return its number of utilities, and of cases."""
    model, reader, space = cast(HasLikelihood, attached.model), attached.reader, attached.space
    reader.used = model.likelihood_rows(reader.table) & attached.usable
    if not reader.used.any():
        raise no_rows(reader.table, [(name, 0) for name in reader.outcomes], "the likelihood")
    units = int(reader.used.reshape(-1, reader.used.shape[-1]).any(0).sum())
    if units <= len(space.free) or (reader.table.ordered and reader.used.ndim == 1):
        raise IdentificationError(
            f"sml needs more independent rows or units than its {len(space.free)} parameters, "
            "and a time series is a single unit. Use more data, fixed=, or jaxii.estimate."
        )

    def stated(data: Sample) -> ghk.Orthant:
        with compiling.explained("The likelihood"):
            return model.likelihood(space.layout.unpack(jnp.asarray(space.values)), data).flat()

    identity = sml, compiling.signature(model), space.layout.names, space.layout.shapes
    size, cases = reader.trace(stated, identity).result.mean.shape
    memory.check(24 * (size - 1) * count * cases, f"Keeping {count:,} draws", "Lower simulations.")
    return size, cases


def _criterion(
    root: np.ndarray, shape: tuple[int, ...], attached: Attached
) -> Callable[..., Local]:
    """Minus the log-likelihood. Far from the maximum, the scores' outer product is its curvature."""
    lanes = compiling.Lanes(compiling.stack([attached.simulator()]))
    uniforms = lanes.kernel(_uniforms, shape=shape)(root[None])
    weights = attached.reader.weights.reshape(-1, attached.reader.table.shape[-1])[0]

    def evaluate(point: np.ndarray) -> Local:
        free = point.astype(uniforms.dtype)
        found = lanes.kernel(_scores)(free, uniforms)
        value, bias, scores = (np.asarray(part, float) for part in found)
        with np.errstate(all="ignore"):
            gradient, meat = -scores @ weights, (scores * weights) @ linalg.transpose(scores)
        local = Local.from_derivatives(-value, gradient, meat, meat)
        detail = _Detail(bias, 0 * point, np.zeros(1, bool))
        if not np.isfinite(gradient).all():
            return local._replace(value=np.full(1, np.nan), detail=detail)
        if np.linalg.norm(local.residual) < _NEAR:
            found = lanes.kernel(_curvature)(free, uniforms)
            hessian, tilt = (np.asarray(part, float) for part in found)
            if linalg.root(-hessian)[2][0]:
                local = Local.from_derivatives(-value, gradient, -hessian, meat)
                bread = np.linalg.inv(-hessian)
                errors = np.sqrt(np.abs(linalg.diagonal(linalg.sandwich(bread, meat))))
                detail = detail._replace(
                    shift=linalg.apply(bread, tilt) * linalg.reciprocal(errors)
                )
            else:  # Where the scores are collinear too, the fault is one of identification.
                detail = detail._replace(saddle=linalg.root(meat)[2])
        return local._replace(detail=detail)

    return evaluate


def _measures(local: Local) -> dict[str, float]:
    return {
        "log_likelihood": float(-local.value[0]),
        "log_likelihood_bias": float(local.detail.bias[0]),
    }


def _doubts(labels: list[str], count: int, local: Local) -> list[Doubt]:
    doubts: list[Doubt] = []
    shift = np.abs(local.detail.shift[0])
    if local.detail.saddle[0]:
        text = (
            "The log-likelihood is not concave here, so this may be no maximum, and the standard "
            "errors rest on the scores alone. Try another start=, or hold a parameter with fixed=."
        )
        doubts.append((ConvergenceWarning, text))
    if shift.max() > _BIAS_MATTERS:
        text = (
            f"Simulating the likelihood with {count:,} draws biases {labels[shift.argmax()]!r} by "
            f"about {shift.max():.2g} standard errors. Raise simulations."
        )
        doubts.append((SimulationWarning, text))
    return doubts


def _uniforms(problem: Simulator, root: Array, shape: tuple[int, ...]) -> Array:
    """Draws strictly between 0 and 1, by block, utility, simulation and case within the block."""
    blocks, size, count, width = shape

    def one(index: Array) -> Array:
        key = jax.random.fold_in(keys.key(root, keys.FAST), index)
        draws = jax.random.uniform(key, (blocks, size, width), minval=jnp.finfo(float).eps / 2)
        return draws

    return jax.vmap(one, out_axes=2)(jnp.arange(count))


def _orthant(problem: Simulator, free: Array) -> ghk.Orthant:
    model = cast(HasLikelihood, problem.model)
    return model.likelihood(problem.params(free), problem.data).flat()


def _simulate(orthant: ghk.Orthant, uniforms: Array) -> tuple[Array, Array, ghk.Orthant]:
    """Each case's log-likelihood, its bias, and its derivative in that case's part of `orthant`.

    Cases are independent, so one reverse pass gives all their derivatives, whatever the number of
    parameters.
    """
    blocks, width, cases = len(uniforms), uniforms.shape[-1], orthant.mean.shape[-1]

    def cut(values: Array) -> Array:
        padding = [(0, 0)] * (values.ndim - 1) + [(0, blocks * width - cases)]
        padded = jnp.pad(values, padding, "edge")
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], blocks, width), -2, 0)

    def join(values: Array) -> Array:
        return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)[..., :cases]

    def one(block: tuple[ghk.Orthant, Array]) -> tuple[Array, Array, ghk.Orthant]:
        part, draws = block
        values, pull, bias = jax.vjp(lambda at: ghk.log_probability(at, draws), part, has_aux=True)
        return values, bias, pull(jnp.ones(width))[0]

    return jax.tree.map(join, jax.lax.map(one, (jax.tree.map(cut, orthant), uniforms)))


def _weights(problem: Simulator, cases: int) -> Array:
    """Each case has the weight of its unit."""
    units = problem.data.shape[-1]
    return jnp.tile(problem.data.weights.reshape(-1, units)[0], cases // units)


def _scores(problem: Simulator, free: Array, uniforms: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood, its bias, and each unit's score."""
    orthant, push = jax.linearize(functools.partial(_orthant, problem), free)
    values, bias, slopes = _simulate(orthant, uniforms)

    def score(direction: Array) -> Array:
        pairs = zip(slopes, push(direction), strict=True)
        each = sum((slope * change).reshape(-1, len(values)).sum(0) for slope, change in pairs)
        return jnp.reshape(each, (-1, problem.data.shape[-1])).sum(0)

    weights = _weights(problem, len(values))
    return values @ weights, bias @ weights, jax.vmap(score)(jnp.eye(len(free)))


def _curvature(problem: Simulator, free: Array, uniforms: Array) -> tuple[Array, Array]:
    """The Hessian of the log-likelihood, and the gradient of its bias."""

    def gradient(point: Array) -> tuple[Array, Array]:
        orthant, pull = jax.vjp(functools.partial(_orthant, problem), point)
        _, bias, slopes = _simulate(orthant, uniforms)
        weights = _weights(problem, len(bias))
        return pull(jax.tree.map(lambda slope: slope * weights, slopes))[0], bias @ weights

    return jax.jacfwd(gradient)(free)
