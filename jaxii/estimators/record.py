"""The plain data of a result: all that is printed, and all that is saved."""

import builtins
import dataclasses
import re
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from jaxii._backend.frozen import ChangedError
from jaxii._settings import VERSION
from jaxii.errors import ConvergenceWarning, EstimationWarning, IdentificationWarning, listing
from jaxii.estimators.indirect.plan import Plan
from jaxii.frames.reader import Reader
from jaxii.inference.diagnostics import Identification
from jaxii.inference.match import Match
from jaxii.inference.testing import least_freedom
from jaxii.numerics import linalg
from jaxii.numerics.arrays import xp
from jaxii.params import Layout
from jaxii.simulation.external import RAISED
from jaxii.solvers.trust_region import Solution, Status
from jaxii.space import Space

Output = TypeVar("Output")
FEW_DEGREES = 50  # of freedom, at which a normal 95% interval covers 94.4%
_FEW_CLUSTERS = 30
OUTAGE = "The simulator failed for a reason other than its parameters"  # begins a warning
_SURROUNDINGS = OSError, EOFError, MemoryError, BrokenExecutor
# Libraries raise a plain RuntimeError for a device, so only its text tells.
_DEVICE = re.compile(
    r"RESOURCE_EXHAUSTED|(Jax|Xla)RuntimeError: (UNAVAILABLE|ABORTED|CANCELLED|DEADLINE|DATA_LOSS)"
    r"|(?i:\bcuda(\b|_|error|runtime|driver|api)|\b(cu(blas|dnn|solver|sparse|fft)|nccl|hip.?error)"
    r"|out.?of.?memory|bad_alloc"
    r"|(failed to|unable to|cannot|can't) allocate \S* ?(mem|[kmg]i?b|byt))"
)


class Replication(NamedTuple):
    """What one of many data sets gave.

    Attributes:
        failure: Why the estimate cannot be used, or nothing.
        transient: It met a failure that may not recur, so it is not stored.
        reach: As in `Record`.
        freedom: As in `Record`.
        release: That of jaxii which computed it.
    """

    estimate: np.ndarray
    se: np.ndarray
    j_statistic: float = np.nan
    j_df: int = 0
    seconds: float = 0.0
    failure: str = ""
    transient: bool = False
    reach: np.ndarray | None = None
    freedom: np.ndarray | None = None
    release: str = VERSION

    def intervals(self) -> np.ndarray:
        """For each parameter, its `reach` below and above, and its degrees of `freedom`."""
        size = len(self.se)
        freedom = np.full(size, np.inf) if self.freedom is None else self.freedom
        return np.column_stack([np.ones((size, 2)) if self.reach is None else self.reach, freedom])


@dataclasses.dataclass(frozen=True)
class Record:
    """An estimate and what is known about it.

    Attributes:
        values: Every parameter, fixed ones included, in the order of `layout`.
        covariance: That of the estimated ones.
        gap: The Newton step that remains, in standard errors.
        rows: The number of rows used.
        details: Lines for the head of the summary, by label.
        measures: Named numbers, such as a log-likelihood or an R².
        warnings: Reasons not to trust it.
        notes: Facts about the fit that are no cause for concern.
        statistics: The names of the matched statistics, if the estimator matches any.
        bounds: A row of lower and a row of upper bounds, for every parameter.
        calibration: How far every parameter (rows) moves with one standard error of each
            calibrated one (columns).
        test: A J statistic and its degrees of freedom, if they are not those of `match`.
        reach: If release 0.2 gave intervals that are not symmetric, a row for every parameter with
            how far its own goes below and above it, as multiples of the normal interval's.
        freedom: If some standard errors are themselves imprecise, every parameter's degrees of
            freedom. They are infinite for the others.
        methods: The estimator, as a paragraph for a paper.
        history: A row for each step of the search: its stage, the criterion and every parameter.
    """

    method: str
    model: str
    outcome: str
    layout: Layout
    values: np.ndarray
    covariance: np.ndarray
    converged: bool
    gap: float
    objective: float
    iterations: int
    rows: int
    identification: Identification
    details: dict[str, str] = dataclasses.field(default_factory=dict)
    measures: dict[str, float] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    statistics: tuple[str, ...] = ()
    match: Match | None = None
    bounds: np.ndarray | None = None
    calibration: np.ndarray | None = None
    test: tuple[float, int] | None = None
    reach: np.ndarray | None = None
    freedom: np.ndarray | None = None
    plan: Plan | None = None
    methods: str = ""
    history: np.ndarray | None = None

    def j_statistic(self) -> tuple[float, int]:
        """The test of the model, and its degrees of freedom."""
        statistic, df = self.test or ((0.0, 0) if self.match is None else self.match.j_statistic())
        return float(statistic), int(df)

    def replication(self) -> Replication:
        """What a study keeps of it."""
        se = full_errors(self.layout, self.covariance)
        reason = str(failure(self.converged, se))
        outage = next((text for text in self.warnings if text.startswith(OUTAGE)), "")
        ending = reason and (outage or reason), bool(outage)
        return Replication(self.values, se, *self.j_statistic(), 0.0, *ending, freedom=self.freedom)


def full_covariance(layout: Layout, covariance: np.ndarray) -> np.ndarray:
    """That of every parameter, from that of the free ones. A tied one shares any infinity."""
    expansion = layout.expansion
    whole = linalg.sandwich(expansion, linalg.zeroed(covariance))
    unknown, infinite = (
        linalg.sandwich(np.abs(expansion), test(covariance)) > 0 for test in (xp.isnan, xp.isinf)
    )
    return xp.where(infinite, np.inf, xp.where(unknown, np.nan, whole))


def full_errors(layout: Layout, covariance: np.ndarray) -> np.ndarray:
    """The standard error of every parameter."""
    return xp.sqrt(xp.abs(linalg.diagonal(full_covariance(layout, covariance))))


def full_freedom(layout: Layout, freedom: np.ndarray) -> np.ndarray | None:
    """`Record.freedom`, from that of the free parameters."""
    return each_freedom(layout, freedom[None])[0]


def each_freedom(layout: Layout, freedom: np.ndarray) -> list[np.ndarray | None]:
    """The same for each of a stack of fits."""
    few = np.where(freedom < FEW_DEGREES, freedom, np.inf)
    rows, matters = least_freedom(layout.expansion, few[:, None]), np.isfinite(few).sum(-1)
    return [row if matters[place] else None for place, row in enumerate(rows)]


def history(space: Space, descents: Sequence[Solution]) -> np.ndarray:
    """`Record.history`, from each stage's descent on one data set."""
    stages = []
    for number, found in enumerate(descents):
        path = found.path[0]
        path = np.vstack([path, [np.nan, *found.point[0]]]) if found.step.any() else path
        stages.append(
            np.column_stack([np.full(len(path), number), path[:, 0], space.full(path[:, 1:])])
        )
    return np.vstack(stages)


def paragraph(*sentences: str) -> str:
    """Those that are not empty, joined, and then one on the software."""
    return " ".join([*filter(None, sentences), f"The computations use jaxii {VERSION}."])


def failure(converged: bool | np.ndarray, se: np.ndarray) -> np.ndarray:
    """Why each of some estimates cannot be used, or nothing."""
    identified = np.where(np.isfinite(se).all(-1), "", "not identified")
    return np.where(converged, identified, "did not converge")


def attempt(work: Callable[[], Output], space: Space) -> Output | Replication:
    """What `work` returns, or a failed replication that tells of its error."""
    try:
        return work()
    except ChangedError:
        raise
    except Exception as error:
        return failed(error, space)


def failed(error: Exception, space: Space) -> Replication:
    """The replication that ended in an `error`."""
    blank, reason = np.full(len(space.values), np.nan), told(error)
    # Plain Python can fail for any reason, such as a licence or a server, and with any exception.
    external = any(note.startswith(RAISED) for note in getattr(error, "__notes__", ()))
    return Replication(blank, blank, failure=reason, transient=external or from_surroundings(error))


def told(error: BaseException) -> str:
    """An exception in one phrase."""
    return f"{type(error).__name__}: {error}"


def from_surroundings(error: BaseException | str | None) -> bool:
    """Whether an error or its cause came from a disk, a network, memory, a device or a worker.

    It may be given as it was `told` in a store.
    """
    if isinstance(error, BaseException):
        own = isinstance(error, _SURROUNDINGS) or from_surroundings(told(error))
        return own or from_surroundings(error.__cause__)
    name = (error or "").partition(":")[0]
    kind = getattr(builtins, name, None)
    known = isinstance(kind, type) and issubclass(kind, _SURROUNDINGS)
    ours = name in ("StorageError", "ResourceError", "URLError")
    return known or ours or bool(_DEVICE.search(error or ""))


def solver_warnings(
    space: Space, found: Solution, converged: bool, advice: str
) -> list[EstimationWarning]:
    """What to say of one descent that ended short of an optimum, or on a bound or a constraint."""
    warnings: list[EstimationWarning] = []
    gap, status, size = found.gap[0], found.status[0], len(space.free)
    left = f"a Newton step of {gap:.2g} standard errors remains"
    if not np.isfinite(gap):
        state = "the criterion is not finite where it stopped"
    elif gap <= 0.01:
        state = "where it stopped, the criterion is flat or too few statistics vary"
    elif status == Status.EDGE:
        state = f"it ran into the edge of a region where the model gives NaN or fails, and {left}"
        advice = "State that edge with constraints= on the model, and the search will follow it."
    elif status == Status.OUT_OF_STEPS:
        state = f"it ran out of steps, and {left}"
    else:
        state = f"no step lowers the criterion, though {left}"
    if not converged:
        warnings.append(ConvergenceWarning(f"The fit did not converge: {state}. {advice}"))
    if (held := found.held[0, :size]).any():
        text = (
            f"The estimate of {listing(np.array(space.free_labels, object)[held])} lies on its "
            "bound, where its standard error and interval do not hold. Widen the bound, or hold it "
            "with fixed=."
        )
        warnings.append(ConvergenceWarning(text))
    if names := dict.fromkeys(np.array(space.region.names, object)[found.held[0, size:]]):
        text = (
            f"The estimate lies on the edge of {' and of '.join(names)}, where standard errors and "
            "intervals do not hold: they are those of an estimate that could cross it."
        )
        warnings.append(ConvergenceWarning(text))
    return warnings


def identification_warnings(found: Identification, advice: str = "") -> list[EstimationWarning]:
    """What to say of parameters that the data cannot tell apart."""
    if not found.confounded:
        return []
    remedy = "Hold one with fixed=, or add statistics that respond to them."
    if found.noise_share:
        remedy = (
            f"There, {min(found.noise_share, 1):.0%} of the apparent information is simulation "
            f"noise, so the standard errors are too small. Raise simulations or, with autodiff, "
            f"raise smoothing or pass jacobian='differences'. {remedy}"
        )
    return [IdentificationWarning(f"Not identified, or only weakly. {found} {remedy}{advice}")]


def cluster_warnings(cluster: str | None, count: int) -> list[EstimationWarning]:
    """What to say of standard errors that rest on `count` values of the column `cluster`."""
    if cluster is None or count >= _FEW_CLUSTERS:
        return []
    text = (
        f"There are only {count} clusters by {cluster!r}. With under {_FEW_CLUSTERS}, clustered "
        "standard errors run small, and intervals are too short. If the simulator draws what the "
        "rows of a cluster share, jaxii.estimate needs no cluster=."
    )
    return [EstimationWarning(text)]


def describe_data(reader: Reader, weights: str | None) -> dict[str, str]:
    """The summary's lines on the rows that are used, and on those left out."""
    table, used = reader.table, int(reader.used.sum())
    left, reasons = table.present & ~reader.used, []
    text = f"{used:,} of {used + left.sum():,} rows used"
    if len(table.shape) == 2:
        text += f"; {reader.used.any(0).sum():,} units over {table.shape[0]:,} periods"
    lines = {"Data": f"{text}; weighted by {weights}" if weights else text}
    if not left.any():
        return lines
    causes = [(f"zero {weights}", reader.weights == 0)]
    names = sorted(reader.needed, key=lambda name: name in reader.outcomes)
    causes += [(f"missing {name}", ~table.known(name)) for name in names if name in table]
    for reason, cells in [*causes, ("no lag, or outside the periods of the statistics", left)]:
        if (left & cells).any():
            reasons.append(f"{(left & cells).sum():,} with {reason}")
            left = left & ~cells
    return lines | {"Not used": "; ".join(reasons)}
