"""Statistics of a renewal problem, in which action 1 replaces a machine that wears out.

Three are functions of the visits: how often each action is taken in each state. The fourth, the
time between replacements, depends on whole histories. All have exact expectations, which
`expected_totals` hands to the auxiliaries as extra columns of the simulation. That spares them
the weights of every action, state, period and unit, which other auxiliaries have to sum.
"""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxii import DataError, ModelError, Sample
from jaxii.auxiliary import logit
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel, ByUnit, Labels, Vector
from jaxii.dynamic.solution import Solution, dot, state_transitions
from jaxii.frames.reader import Reader
from jaxii.solvers import newton

KINDS = ("logit", "mileage", "hazard", "time")
Visits = Float[Array, "2 states"]


class Records(eqx.Module):
    """The columns of a renewal problem, and the totals of a real or a simulated sample."""

    state: str
    choice: str
    states: int

    def label(self, total: str) -> str:
        """The column of a simulated sample that holds the expectation of a `total`."""
        return f"expected {total}: {self.choice} by {self.states} values of {self.state}"

    def weights(self, sample: Sample) -> Array:
        """The sample's weights in the rows that have both a state and a choice."""
        return sample.weights * (sample.known(self.state) & sample.known(self.choice))

    def visits(self, sample: Sample) -> Visits:
        """The weight of each action and state."""
        if self.label("visits") in sample:
            return sample[self.label("visits")][:, 0, 0].reshape(2, self.states)
        return self.visits_by_unit(sample).sum(-1)

    def visits_by_unit(self, sample: Sample) -> Float[Array, "2 states units"]:
        """Each unit's part of `visits`."""
        units = sample.shape[1]
        if self.label("visits by unit") in sample:
            return sample[self.label("visits by unit")][:, 0].reshape(2, self.states, units)
        cell = sample[self.choice].astype(int), sample[self.state].astype(int), jnp.arange(units)
        return jnp.zeros((2, self.states, units)).at[cell].add(self.weights(sample))

    def spells(self, sample: Sample) -> Float[Array, "units"]:
        """The weighted total of each unit's completed spells.

        A spell runs from the unit's first state, or from the period after a recorded replacement,
        to the next recorded replacement. The spell that the record's end cuts off is left out.
        """
        if self.label("spells") in sample:
            return sample[self.label("spells")][0, 0]
        times, entry = jnp.arange(sample.shape[0])[:, None], sample.known(self.state).argmax(0)
        ended = sample.known(self.state) & sample.known(self.choice) & (sample[self.choice] == 1)
        begins = jax.lax.cummax(jnp.where(ended, times + 1, entry), 0)
        length = times + 1 - jnp.concatenate([entry[None], begins[:-1]])
        return (sample.weights * ended * length).sum(0)

    def expected_totals(
        self, solution: Solution, data: Sample, initial: Array, periods: int, entry: Array
    ) -> dict[str, Array]:
        """The expectations of the totals above. Those that nothing reads are compiled away."""
        if self.state not in data or self.choice not in data:
            return {}
        start = jax.nn.one_hot(initial.astype(int), self.states, axis=0, dtype=float)
        later = jnp.arange(periods)[:, None] + entry
        seen, weights = (  # From here on, each unit's periods are counted from its entry.
            jnp.take_along_axis(values, later, 0, mode="fill", fill_value=0)
            for values in (data.known(self.state) & data.known(self.choice), self.weights(data))
        )
        # Pooling the units first makes the recursion one of vectors, whatever the fleet's size.
        pooled = _expected_visits(solution, 1.0, dot(weights, start.T)[..., None])
        return {
            self.label("visits"): pooled,
            self.label("visits by unit"): _expected_visits(solution, start, weights[:, None]),
            self.label("spells"): (weights * _expected_spells(solution, start, seen)).sum(0)[
                None, None
            ],
        }


def _expected_visits(solution: Solution, start: Array | float, weights: Array) -> Array:
    """Σ (chain')^k @ (start · weights[k]) by Horner's rule, split among the actions."""
    forward = state_transitions(solution.probabilities, solution.transitions).T

    def period(total: Array, weight: Array) -> tuple[Array, None]:
        return dot(forward, total) + start * weight, None

    total = jax.lax.scan(period, jnp.zeros_like(start * weights[0]), weights, reverse=True)[0]
    return (solution.probabilities[..., None] * total).reshape(-1, 1, total.shape[-1])


def _expected_spells(solution: Solution, start: Array, seen: Array) -> Array:
    """The expected length of the spell that ends in each period, counting zero if none does.

    That length is the time since entry less all earlier spells. Every replacement leads to the same
    distribution of states, so the chance of another depends only on how long after it comes.
    """
    chain, times = state_transitions(solution.probabilities, solution.transitions), range(len(seen))
    # ahead[k, s] is the chance of a replacement k periods after being in state s.
    ahead = jax.lax.scan(
        lambda chance, _: (dot(chain, chance), chance), solution.probabilities[1], length=len(seen)
    )[1]
    gaps = np.subtract.outer(times, times) - 1
    again = jnp.where(gaps >= 0, dot(ahead, solution.transitions[1, 0])[np.maximum(gaps, 0)], 0.0)

    def period(spells: Array, now: tuple[Array, ...]) -> tuple[Array, None]:
        time, chance, repeats, recorded = now
        return spells.at[time].set(recorded * ((time + 1) * chance - dot(repeats, spells))), None

    periods = jnp.array(times), dot(ahead, start), again, seen
    return jax.lax.scan(period, jnp.zeros(seen.shape), periods)[0]


@dataclasses.dataclass(frozen=True)
class Renewal(Auxiliary):
    """One of `KINDS`. `degree` is that of the logit, and `bands` the states that begin a band."""

    kind: str
    records: Records
    degree: int
    bands: tuple[int, ...]

    def bind(self, reader: Reader) -> AuxiliaryModel:
        records = self.records
        if records.label("visits") not in reader.outcomes:
            raise ModelError(
                "These statistics serve only a BusReplacement with the same columns and states as "
                "the one that made them. Call statistics() on the model that you estimate."
            )
        reads = [(records.state, 0), (records.choice, 0)]
        for name, _ in reads:
            reader.load(name)
        mask = reader.mask(reads)
        reader.use(mask, reads, self.kind)
        state, choice = (reader.table.numbers(name)[mask] for name, _ in reads)
        grid = np.arange(records.states)
        if self.kind == "logit":
            return self._logit(records, state)
        if self.kind == "time":
            return SpellModel(Labels.plain(["mean time between replacements"]), records)
        if self.kind == "mileage":
            labels = Labels.plain([f"mean {records.state} at replacement"])
            return RatioModel(labels, records, _rows([0, 1], grid), _rows([0, 1], grid >= 0))
        edges = list(zip((0, *self.bands), (*self.bands, records.states), strict=True))
        for low, high in edges:
            if not choice[(low <= state) & (state < high)].any():
                raise DataError(
                    f"Nothing is replaced at {records.state} {low} to {high - 1}, so the hazard "
                    "there has no sampling variance. Merge that band with a neighbour in bands=."
                )
        labels = Labels.plain([f"hazard at {records.state} {a}–{b - 1}" for a, b in edges])
        inside = np.array([(low <= grid) & (grid < high) for low, high in edges])
        return RatioModel(labels, records, _rows([0, 1], inside), _rows([1, 1], inside))

    def _logit(self, records: Records, state: np.ndarray) -> AuxiliaryModel:
        powers = np.arange(self.degree + 1)
        centre, scale = state.mean(), state.std()
        # Column k holds the coefficients, in powers of the state, of the standardised state**k.
        line = np.polynomial.Polynomial([-centre / scale, 1 / scale])
        basis = np.stack([np.pad((line**k).coef, (0, self.degree - int(k))) for k in powers], 1)
        terms = ["Intercept", records.state, *(f"I({records.state} ** {k})" for k in powers[2:])]
        names = tuple(f"{records.choice} ~ {term}" for term in terms)
        labels = Labels(names, basis, np.zeros(len(names)), np.zeros(len(names), bool))
        return LogitModel(labels, records, line(np.arange(records.states)) ** powers[:, None])


def _rows(actions: list[int], states: np.ndarray) -> np.ndarray:
    """Loadings on the visits, one set for each row of `states`."""
    return np.einsum("a,ks->kas", np.array(actions, float), np.atleast_2d(states))


class VisitsModel(AuxiliaryModel):
    """Statistics that solve some `equations` in the visits."""

    records: Records

    @abc.abstractmethod
    def equations(self, beta: Vector, visits: Visits) -> Vector:
        """What is zero at the fit."""

    def score(self, beta: Vector, sample: Sample) -> Vector:
        return self.equations(beta, self.records.visits(sample))

    def influence(self, beta: Vector, sample: Sample) -> ByUnit:
        each = self.records.visits_by_unit(sample)
        return jnp.tensordot(jax.jacrev(self.equations, 1)(beta, each.sum(-1)), each, 2)


class RatioModel(VisitsModel):
    """Ratios of weighted sums of the visits."""

    above: np.ndarray
    below: np.ndarray

    def equations(self, beta: Vector, visits: Visits) -> Vector:
        return (self.above * visits).sum((1, 2)) / (self.below * visits).sum((1, 2)) - beta

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        return self.score(jnp.zeros(len(self.above)), sample)


class LogitModel(VisitsModel):
    """The logit of replacement on a polynomial in the state, fitted to the grouped rows."""

    terms: np.ndarray

    def _total(self, beta: Vector, visits: Visits) -> Array:
        return logit.loglik(beta, self.terms, visits[1], visits.sum(0))

    def equations(self, beta: Vector, visits: Visits) -> Vector:
        return jax.grad(self._total)(beta, visits / visits.sum())

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        visits = self.records.visits(sample)
        first = jnp.zeros(len(self.terms)) if start is None else start
        return newton.maximise(lambda beta: self._total(beta, visits / visits.sum()), first)

    def loglik(self, beta: Vector, sample: Sample) -> Array:
        return self._total(beta, self.records.visits(sample))

    def trouble(self, statistic: int) -> str:
        return "The logit has no maximum: the state separates replacements from the other rows."


class SpellModel(AuxiliaryModel):
    """The mean length of a completed spell."""

    records: Records

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        return self.records.spells(sample).sum()[None] / self.records.visits(sample)[1].sum()

    def influence(self, beta: Vector, sample: Sample) -> ByUnit:
        lengths, counts = self.records.spells(sample), self.records.visits_by_unit(sample)[1].sum(0)
        return (lengths - lengths.sum() / counts.sum() * counts)[None] / counts.sum()
