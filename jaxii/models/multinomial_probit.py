"""The multinomial probit: Model 4 of Keane and Smith (2003), for any number of alternatives."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxii import AbstractModel, Moments, Sample, Table, ghk, toolkit
from jaxii.errors import DataError, OptionError, listing, spelled, unknown
from jaxii.frames import formula as formulas
from jaxii.models import choice_data, conditional_logit
from jaxii.models.choice_data import Cases, column
from jaxii.params import Param, Params, Values
from jaxii.smoothing import Smooth

_LOGIT_SCALE = 1.7  # Φ(u) is close to the logistic of 1.7·u.


class MultinomialProbit(AbstractModel):
    """A choice of the best of several alternatives, whose errors may be correlated.

        u[j] = x·β[j] + own[j]·δ[j] + attributes[j]·α + (L·η)[j],    η ~ N(0, I)

    Only differences in utility matter, so the first alternative, the base, has no β and no error.
    L is lower triangular, and its first entry is 1, which sets the scale. Parameters are named as
    in `bus.income` (β and δ), `cost` (α) and `chol.bus.train` (L).

    Auxiliary models see a row for each case, in which `choice_bus` is the indicator of a choice
    and `cost_bus` an alternative's attribute.

    Args:
        formula: The choice, and the terms x that are the same for all alternatives, such as
            `"choice ~ income"`. In wide data the choice column holds the alternative chosen. In
            long data it is 1 in the chosen row and 0 in the others.
        alternatives: Their labels as the data spell them, the base first.
        attributes: Columns that differ among alternatives and have one coefficient. For
            `"cost"`, wide data must hold `cost_bus`, `cost_train` and so on.
        own: Further terms in single alternatives' utilities, such as `{"bus": "distance"}`.
        case: For long data, the column that identifies who chooses.
        alternative: For long data, the column that names each row's alternative.

    Examples:
        >>> model = jaxii.models.MultinomialProbit("mode ~ 1", ["car", "bus"], attributes="cost")
        >>> trips = {"cost_car": [1.0, 20.0], "cost_bus": [20.0, 1.0]}
        >>> jaxii.simulate(model, {"bus.Intercept": 0.0, "cost": -1.0}, trips)["mode"].tolist()
        ['car', 'bus']
    """

    choice: str
    alternatives: tuple[Hashable, ...]
    terms: tuple[str | None, ...]
    attributes: tuple[str, ...]
    case: str | None
    alternative: str | None

    @spelled
    def __init__(
        self,
        formula: str,
        alternatives: Sequence[Hashable],
        attributes: str | Sequence[str] = (),
        own: Mapping[Hashable, str] | None = None,
        case: str | None = None,
        alternative: str | None = None,
    ):
        ordered = isinstance(alternatives, Iterable) and not isinstance(alternatives, str | set)
        labels = tuple(pd.Series(list(alternatives)).tolist()) if ordered else ()
        if len(labels) < 2 or len(set(map(str, labels))) < len(labels):
            raise OptionError(
                f"alternatives must list two or more distinct labels, the base first, not "
                f"{alternatives!r}."
            )
        if (case is None) != (alternative is None):
            raise OptionError("Long data need both case= and alternative=, and wide data neither.")
        if not isinstance(own, Mapping | None):
            raise OptionError(f"own takes terms by alternative, as in {{'bus': 'x'}}, not {own!r}.")
        parsed, own = formulas.parse(formula), own or {}
        for label in own.keys() - set(labels):
            raise OptionError("own: " + unknown("alternative", label, labels))
        self.choice, self.alternatives = parsed.outcome, labels
        self.attributes = (attributes,) if isinstance(attributes, str) else tuple(attributes)
        self.case, self.alternative = case, alternative
        shared = ["0", *[parsed.right] * (len(labels) - 1)]
        texts = (f"{x} + {own[a]}" if a in own else x for a, x in zip(labels, shared, strict=True))
        self.terms = tuple(text if formulas.parse(text).terms else None for text in texts)
        if {self.choice, *self.indicators} & {*self._mentioned(), *self.attributes}:
            raise DataError(f"Take {self.choice!r} out of the covariates: it is the outcome.")

    @property
    def indicators(self) -> list[str]:
        """The outcome columns, one for each alternative."""
        return [column(self.choice, label) for label in self.alternatives]

    def parameters(self, table: Table) -> Values:
        # The start makes the alternatives' own errors independent, with equal variances.
        root = np.linalg.cholesky((1 + np.eye(len(self.alternatives) - 1)) / 2)
        cholesky = {
            name: Param(root[i, j], lower=0 if i == j else None)
            for (i, j), name in self._entries().items()
        }
        slopes = dict.fromkeys(self.attributes, 0.0)
        for label, text in self._equations():
            slopes |= toolkit.coefficients(table, text, f"{label}.", [*cholesky, *slopes])
        return slopes | cholesky

    def draw(self, key: PRNGKeyArray, data: Sample) -> Array:
        return jax.random.normal(key, (len(self.alternatives) - 1, *data.shape))

    def simulate(self, params: Params, draws: Array, data: Sample, smooth: Smooth) -> Params:
        utilities, root = self._means(params, data), self._cholesky(params)
        for i, row in enumerate(root):
            utilities[i + 1] += sum(row[j] * draws[j] for j in range(i + 1))
        return dict(zip(self.indicators, smooth.choice(jnp.stack(utilities), 0, 1.0), strict=True))

    def likelihood(self, params: Params, data: Sample) -> ghk.Orthant:
        """The chosen alternative's utility less that of each other one is positive."""
        identity = np.eye(len(self.alternatives))
        margins = jnp.stack([row - np.delete(identity, j, 0) for j, row in enumerate(identity)])
        loadings = margins[:, :, 1:] @ jnp.array(self._cholesky(params))
        feedback, scale = jax.vmap(ghk.autoregression)(loadings @ loadings.mT)
        chosen = jnp.stack([data[name] for name in self.indicators]).argmax(0)

        def pick(values: Array) -> Array:
            return jnp.moveaxis(values, 0, -1)[..., chosen]

        mean = (pick(margins) * jnp.stack(self._means(params, data))).sum(1)
        return ghk.Orthant(mean, data.known(self.indicators[0]), pick(feedback), pick(scale))

    def likelihood_rows(self, table: Table) -> np.ndarray:
        """The cases whose choice is known."""
        return table.known(self.indicators[0])

    def prepare(self, table: Table) -> Table:
        if self.case is not None and self.alternative is not None:
            spread = self.choice, *self.attributes
            for name in self.attributes:
                table.numbers(name)
            table = Cases(table, self.case, self.alternative, self.alternatives, spread)
            for name in self._mentioned():
                if name in table.long and name not in table:
                    raise DataError(
                        f"{name!r} differs among the rows of a case. List it in attributes=, or "
                        f"name one alternative's value, as in {column(name, self.alternatives[1])}."
                    )
        elif self.choice in table:
            places = choice_data.positions(table, self.choice, self.alternatives)
            for place, name in enumerate(self.indicators):
                table.add(
                    name, table.to_grid(np.where(places < 0, np.nan, places == place), np.nan)
                )
        return table

    def to_frame(self, table: Table, outcomes: Mapping[str, np.ndarray]) -> pd.DataFrame:
        chosen = np.stack([table.to_rows(outcomes[name]) for name in self.indicators])
        if isinstance(table, Cases):
            return table.long.frame.to_pandas().assign(**{self.choice: table.lengthen(chosen)})
        given = {name: outcomes[name] for name in self.indicators if name in table.frame.names}
        frame = super().to_frame(table, given)
        places = np.where(np.isnan(chosen).any(0), -1, chosen.argmax(0))
        frame[self.choice] = pd.Series(self.alternatives).reindex(places).to_numpy()
        return frame

    def start(self, table: Table) -> Values:
        names, coefficients, _ = self._logit(table)
        return dict(zip(names, coefficients / _LOGIT_SCALE, strict=True))

    def default_auxiliary(self, table: Table) -> Moments:
        """The scores of a conditional logit, and those of adding correlated errors to it.

        There is one for each coefficient and each covariance of utility differences. The logit's
        probabilities are only weights that are the same in every sample, so they need not be right.
        """
        for label, values in zip(self.alternatives, self._logit(table)[2], strict=True):
            table.add(column("logit_probability", label), values)
        return Moments(
            conditional_logit.Scores(self.choice, self.alternatives, self.terms, self.attributes)
        )

    def _means(self, params: Params, data: Sample) -> list[Array]:
        return [
            sum(
                (params[name] * data[column(name, label)] for name in self.attributes),
                data.linear(params, text, f"{label}.") if text else jnp.zeros(data.shape),
            )
            for label, text in zip(self.alternatives, self.terms, strict=True)
        ]

    def _cholesky(self, params: Params) -> list[list[Array | float]]:
        entries = {place: params[name] for place, name in self._entries().items()} | {(0, 0): 1.0}
        others = range(len(self.alternatives) - 1)
        return [[entries.get((i, j), 0.0) for j in others] for i in others]

    def _entries(self) -> dict[tuple[int, int], str]:
        others = self.alternatives[1:]
        pairs = [(i, j) for i in range(1, len(others)) for j in range(i + 1)]
        return {(i, j): f"chol.{others[i]}.{others[j]}" for i, j in pairs}

    def _equations(self) -> list[tuple[Hashable, str]]:
        return [(a, text) for a, text in zip(self.alternatives, self.terms, strict=True) if text]

    def _mentioned(self) -> list[str]:
        parsed = (formulas.parse(text) for _, text in self._equations())
        return formulas.mentioned(term for one in parsed for term in one.terms)

    def _logit(self, table: Table) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Check the choices, and fit a conditional logit: names, coefficients and probabilities."""
        choice_data.check_chosen(table, self.choice, self.alternatives, self.case)
        chosen = np.stack([table.numbers(name) for name in self.indicators])
        terms = {
            name: np.stack([table.numbers(column(name, label)) for label in self.alternatives])
            for name in self.attributes
        }
        for label, text in self._equations():
            built, only = toolkit.design(table, text), [a == label for a in self.alternatives]
            for name, values in zip(built.names, built.matrix, strict=True):
                terms[f"{label}.{name}"] = np.multiply.outer(
                    only, np.where(built.known, values, np.nan)
                )
        if not terms:
            raise DataError("The utilities have no terms. Keep the intercept, or add attributes=.")
        stacked = np.stack(list(terms.values()))
        rows = ~np.isnan(stacked).any((0, 1)) & ~np.isnan(chosen[0])
        unchosen = [a for a, y in zip(self.alternatives, chosen, strict=True) if not y[rows].any()]
        if unchosen:
            raise DataError(
                f"Nobody chooses {listing(unchosen)} in the {rows.sum()} usable cases, so its "
                "utility cannot be estimated. Check the coding, or drop it from the alternatives."
            )
        coefficients = conditional_logit.fit(stacked[..., rows], chosen[:, rows], list(terms))
        return list(terms), coefficients, conditional_logit.probabilities(coefficients, stacked)
