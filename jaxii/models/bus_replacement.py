"""The replacement of bus engines: Rust (1987)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxii import Result, Sample, Stack, Weighted
from jaxii.auxiliary.base import Auxiliary
from jaxii.dynamic import DynamicChoice, counterfactual, renewal
from jaxii.errors import DataError, ModelError, OptionError, check_choice, check_count, spelled
from jaxii.frames.table import Table, as_table
from jaxii.params import Params, Values
from jaxii.smoothing import Smooth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Grid = TypeVar("Grid", np.ndarray, Array)

# For each form of the operating cost, what each parameter multiplies in state x of n.
_COSTS: dict[str, dict[str, Callable[[np.ndarray, int], np.ndarray]]] = {
    "linear": {"operating_cost": lambda x, n: 0.001 * x},
    "quadratic": {"operating_cost": lambda x, n: 0.001 * x, "curvature": lambda x, n: 1e-5 * x**2},
    "sqrt": {"operating_cost": lambda x, n: 0.01 * np.sqrt(x)},
    "hyperbolic": {"operating_cost": lambda x, n: 0.1 / (n + 1 - x)},
}
_RUSTS_FLEET = (0.356, 0.632, 0.012)


class BusReplacement(DynamicChoice):
    """Each month a manager keeps a bus's engine or replaces it, with logit shocks to both.

        keep:     −c(x),                      and the next state is x + j
        replace:  −replacement_cost − c(0),   and the next state is j

    The state x is the engine's mileage in bins, of which the last has no upper end. The bus moves
    j bins with chance `increments[j]`, and c(x) = 0.001 · operating_cost · x.

    Args:
        state: The column of mileage bins, numbered from 0.
        choice: The column that is 1 in a month with a replacement, and otherwise 0.
        discount: The monthly discount factor.
        states: How many bins there are.
        cost: `"linear"`; `"quadratic"`, which adds 0.00001 · curvature · x²; `"sqrt"`, for
            0.01 · operating_cost · √x; or `"hyperbolic"`, for
            0.1 · operating_cost / (states + 1 − x).
        increments: The chances of moving 0, 1, … bins, if they are known. By default they are
            estimated first, and the standard errors allow for it. `jaxii.simulate` on a panel
            with no moves to count uses those of Rust's fleet, (0.356, 0.632, 0.012).
        longest_move: The most bins that a bus can move in a month, when increments are estimated.

    Examples:
        The monthly chance of a replacement at 150,000 and at 300,000 miles:

        >>> model = jaxii.models.BusReplacement(increments=[0.35, 0.64, 0.01])
        >>> solution = model.solve({"replacement_cost": 10.0, "operating_cost": 2.5})
        >>> print(solution.probabilities[1, [30, 60]].round(3))
        [0.005 0.038]
    """

    cost: str
    increments: tuple[float, ...] | None
    longest_move: int

    @spelled
    def __init__(
        self,
        state: str = "state",
        choice: str = "replace",
        discount: float = 0.9999,
        *,
        states: int = 90,
        cost: str = "linear",
        increments: Sequence[float] | None = None,
        longest_move: int | None = None,
    ):
        super().__init__(state, choice, states, discount)
        check_choice("cost", cost, _COSTS)
        if increments is not None and longest_move is not None:
            raise OptionError("Given increments= set the longest move. Leave out longest_move=.")
        self.cost = cost
        self.increments = None if increments is None else _distribution(increments)
        self.longest_move = (
            len(self.increments) - 1
            if self.increments
            else check_count("longest_move", 2 if longest_move is None else longest_move, 2)
        )

    def parameters(self, table: Table) -> Values:
        others = dict.fromkeys(_COSTS[self.cost], 0.0)
        return {"replacement_cost": 10.0} | others | {"operating_cost": 2.0}

    def payoffs(self, params: Params) -> Array:
        cost = jnp.asarray(sum(params[name] * shape for name, shape in self._shapes().items()))
        replace = jnp.full(self.states, params["replacement_cost"] + cost[0])
        return -jnp.stack([cost, replace])

    def transitions(self, params: Params) -> Array:
        increments = params.get("increments", self.increments)
        if increments is None:
            raise ModelError(
                "The increments are not known. Add params['increments'], such as "
                "model.estimate_increments(panel), or build the model with increments=."
            )
        x = jnp.arange(self.states)
        keep = sum(
            chance * (jnp.minimum(x + j, self.states - 1)[:, None] == x)
            for j, chance in enumerate(increments)
        )
        return jnp.stack([keep, jnp.broadcast_to(keep[0], keep.shape)])  # type: ignore[index, union-attr]

    def first_stage(self, data: Sample) -> Params:
        if self.increments is not None:
            return {}
        default = jnp.zeros(self.longest_move + 1).at[:3].set(_RUSTS_FLEET)
        if self.state not in data or self.choice not in data:
            return {"increments": default}
        columns = (self.state, self.choice)
        moves, usable = self._moves(*(data[c] for c in columns), *map(data.known, columns))
        counts = self._counts(moves, usable * data.weights[1:])
        counts = jnp.where(counts[1:].sum() > 0, counts, default)
        return {"increments": counts / counts.sum()}

    def simulate(self, params: Params, draws: None, data: Sample, smooth: Smooth) -> Weighted:
        solution = self.solve(params)
        rows, records = self.rows(solution, data), self._records()
        totals = records.expected_totals(solution, data, *self.starts(data))
        return dataclasses.replace(rows, outcomes={**rows.outcomes, **totals})

    @spelled
    def statistics(
        self, kinds: str | Sequence[str] = renewal.KINDS, bands: Sequence[int] = (30, 40, 50)
    ) -> Auxiliary:
        """An auxiliary model for `estimate`, which can be stacked with any other.

        Args:
            kinds: One or more of `"logit"`, of replacement on the state (and its square, for the
                quadratic cost); `"mileage"`, the mean state at replacement; `"hazard"`, the share
                of months with a replacement in each band; and `"time"`, the mean months to a
                replacement from the one before, or from the start of the bus's record.
                `"mileage"` and `"time"` say nearly the same, so they identify one parameter.
            bands: The states at which the second and later bands begin.
        """
        kinds = [kinds] if isinstance(kinds, str) else list(kinds)
        for kind in kinds:
            check_choice("statistic", kind, renewal.KINDS)
        edges = tuple(check_count("each of bands", edge) for edge in np.atleast_1d(bands).tolist())
        if "hazard" in kinds and (np.diff([*edges, self.states]) <= 0).any():
            raise OptionError(f"bands must rise, and stay below {self.states}, not {bands!r}.")
        degree = len(_COSTS[self.cost])
        return Stack([renewal.Renewal(kind, self._records(), degree, edges) for kind in kinds])

    def default_auxiliary(self, table: Table) -> Auxiliary:
        """The logit of replacement on the state."""
        return self.statistics("logit")

    @spelled
    def estimate_increments(self, data: object, weights: str | None = None) -> np.ndarray:
        """The share of months in panel `data` with each move. `weights` names a column."""
        table = self.prepare(as_table(data))
        moves, usable = self._observed_moves(table)
        if weights is not None:
            usable = np.where(usable, table.numbers(weights)[1:], 0.0)
        counts = self._counts(moves, usable)
        return counts / counts.sum()

    @spelled
    def demand(
        self,
        fit: Result,
        data: object = None,
        multiples: Sequence[float] | None = None,
        *,
        level: float = 0.95,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """Engines per bus per year, in the long run, if a replacement cost more or less.

        Args:
            fit: A result of this model.
            data: The panel from which to estimate the increments, unless the model has them.
            multiples: The costs, as multiples of today's. The default runs from ¼ to 2.
            level: The coverage of the pointwise band, which is a delta method interval for log
                demand. It holds the increments at their estimates.
            weights: The column of weights, if the fit had one.

        Returns:
            A row for each multiple, with `replacement_cost`, `demand`, `se`, `lower` and `upper`.
        """
        if self.increments is None and data is None:
            raise OptionError("Pass the panel too: the increments are estimated from it.")
        increments = self.increments or self.estimate_increments(data, weights)
        return counterfactual.demand(self, fit, np.asarray(increments), multiples, level)

    def plot_demand(self, table: pd.DataFrame) -> "Figure":
        """A matplotlib figure of the `table` that `demand` returned."""
        return counterfactual.plot(table)

    def prepare(self, table: Table) -> Table:
        table = super().prepare(table)
        if self.state in table and self.choice in table:
            self._check_moves(table)
        return table

    def start(self, table: Table) -> Values:
        """Half of the replacement cost makes replacing rare, and wear repays the other half."""
        super().start(table)
        counts = self.increments or self._counts(*self._observed_moves(table))
        speed = np.average(np.arange(len(counts)), weights=counts)
        state, choice = table.numbers(self.state), table.numbers(self.choice)
        rarity = max(-np.log(np.nanmean(choice)), 0.5)
        typical = max(np.nanmean(state[choice == 1]), 1.0)
        shape, grid = self._shapes()["operating_cost"], np.arange(self.states)
        path = np.arange(0, typical, speed)
        saved = np.interp(typical, grid, shape) - np.interp(path, grid, shape)
        wear = rarity / (self.discount ** np.arange(len(path)) @ saved)
        return {"replacement_cost": 2 * rarity, "operating_cost": wear}

    def _shapes(self) -> dict[str, np.ndarray]:
        x = np.arange(self.states, dtype=float)
        return {name: shape(x, self.states) for name, shape in _COSTS[self.cost].items()}

    def _records(self) -> renewal.Records:
        return renewal.Records(self.state, self.choice, self.states)

    def _moves(
        self, state: Grid, choice: Grid, has_state: Grid, has_choice: Grid
    ) -> tuple[Grid, Grid]:
        """Each month's move, and whether it is seen in full. For NumPy and JAX alike."""
        departure = state[:-1] * (1 - choice[:-1])
        seen = has_state[1:] & has_state[:-1] & has_choice[:-1]
        return state[1:] - departure, seen & (departure + self.longest_move < self.states)

    def _counts(self, moves: Grid, weights: Grid) -> Grid:
        return ((moves == np.arange(self.longest_move + 1)[:, None, None]) * weights).sum((1, 2))

    def _table_moves(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        columns = (self.state, self.choice)
        return self._moves(*map(table.numbers, columns), *map(table.known, columns))

    def _observed_moves(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        moves, usable = self._table_moves(table)
        if not moves[usable].any():
            raise DataError(
                f"No bus's {self.state!r} rises from one period to the next, so the increments "
                "cannot be estimated. Check the time column, or give increments=."
            )
        return moves, usable

    def _check_moves(self, table: Table) -> None:
        moves, _ = self._table_moves(table)
        if (moves < 0).any():
            raise DataError(
                f"{self.state!r} falls without a replacement in {(moves < 0).sum()} months. "
                f"{self.choice!r} must be 1 in the last month of the old engine."
            )
        if (moves > self.longest_move).any():
            longest = int(np.nanmax(moves))
            remedy = "Give more increments=" if self.increments else f"Pass longest_move={longest}"
            raise DataError(
                f"{self.state!r} rises by up to {longest} bins in a month, and the model allows "
                f"{self.longest_move}. {remedy}, or check that it restarts after a replacement."
            )


def _distribution(increments: Sequence[float]) -> tuple[float, ...]:
    """Chances that sum to one exactly, from some that do so but for rounding."""
    try:
        chances = np.asarray(increments, float)
    except (TypeError, ValueError):
        chances = np.zeros(0)
    proper = chances.ndim == 1 and (chances >= 0).all() and abs(chances.sum() - 1) < 2e-3
    if not proper or not chances[1:].any():
        raise OptionError(
            "increments must be the chances of moving 0, 1, … bins, which sum to one, such as "
            f"(0.35, 0.64, 0.01), not {increments!r}."
        )
    return tuple((chances / chances.sum()).tolist())
