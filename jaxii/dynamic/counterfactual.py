"""The long-run demand for replacements, as their cost varies."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxii import Result
from jaxii.dynamic.model import DynamicChoice
from jaxii.errors import OptionError, check_level, listing
from jaxii.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MONTHS = 12


def demand(
    model: DynamicChoice,
    fit: Result,
    increments: np.ndarray,
    multiples: Sequence[float] | None,
    level: float,
) -> pd.DataFrame:
    """See `BusReplacement.demand`."""
    check_level(level)
    names = tuple(model.parameters(None))  # type: ignore[arg-type]
    if not hasattr(fit, "cov") or tuple(fit.params.index) != names:
        raise OptionError(f"fit must be a result of this model, which has {listing(names)}.")
    scales = np.linspace(0.25, 2, 36) if multiples is None else np.atleast_1d(multiples)
    if scales.dtype.kind not in "fiu" or scales.ndim > 1 or not (scales >= 0).all():
        raise OptionError(f"multiples must be a list of numbers from zero up, not {multiples!r}.")
    arrays = (jnp.asarray(part, float) for part in (fit.params.to_numpy(), increments, scales))
    slopes, logs = map(np.asarray, _log_demand(model, names, *arrays))
    errors = np.sqrt(np.einsum("mi,ij,mj->m", slopes, fit.cov.to_numpy(), slopes))
    reach = NormalDist().inv_cdf((1 + level) / 2) * errors
    columns = {
        "replacement_cost": scales * fit.params["replacement_cost"],
        "demand": np.exp(logs),
        "se": np.exp(logs) * errors,
        "lower": np.exp(logs - reach),
        "upper": np.exp(logs + reach),
    }
    return pd.DataFrame(columns, pd.Index(scales, name="multiple"))


def plot(table: pd.DataFrame) -> "Figure":
    """See `BusReplacement.plot_demand`."""
    if not {"demand", "lower", "upper"} <= {*getattr(table, "columns", ())}:
        raise OptionError("plot_demand takes the table that model.demand(fit, data) returns.")
    table, (figure, (axis,)) = table.sort_index(), plots.panels(1, (6, 3.6))
    (line,) = axis.plot(table.index, table["demand"], color=plots.BLUE, label="estimate")
    band = axis.fill_between(table.index, table["lower"], table["upper"], label="pointwise band")
    band.set(color=line.get_color(), alpha=0.2, linewidth=0)
    axis.axvline(1, color="grey", linestyle=":", label="today")
    axis.set(xlabel="replacement cost, as a multiple of today's", ylabel="engines per bus per year")
    axis.set(title="Long-run demand for engines", ylim=(0, None))
    axis.legend(frameon=False)
    return figure


@eqx.filter_jit
def _log_demand(
    model: DynamicChoice, names: tuple[str, ...], values: Array, increments: Array, multiples: Array
) -> tuple[Array, Array]:
    """The gradient of log demand in the parameters, and its value, at each multiple."""

    def one(point: Array, multiple: Array) -> tuple[Array, Array]:
        params = dict(zip(names, point, strict=True)) | {"increments": increments}
        params["replacement_cost"] *= multiple
        value = jnp.log(_MONTHS * model.solve(params).stationary()[1].sum())
        return value, value

    return jax.lax.map(lambda multiple: jax.jacfwd(one, has_aux=True)(values, multiple), multiples)
