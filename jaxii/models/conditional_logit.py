"""McFadden's conditional logit, as a source of start values and statistics for a probit."""

import dataclasses
import itertools
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxii import IdentificationError, Sample
from jaxii.auxiliary.regressors import check_rank
from jaxii.models.choice_data import column

Terms = Float[np.ndarray, "terms alternatives *cases"]
_MOST_STEPS = 8  # Enough for a start, and too few to run far off if a term predicts perfectly.


def probabilities(coefficients: np.ndarray, terms: Terms) -> np.ndarray:
    """The probability of each alternative in each case."""
    utilities = np.einsum("k,k...->...", coefficients, terms)
    odds = np.exp(utilities - utilities.max(0))
    return odds / odds.sum(0)


def fit(terms: Terms, chosen: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Rough maximum likelihood coefficients, given the indicators of what was `chosen`."""
    differences = (terms[:, 1:] - terms[:, :1]).reshape(len(terms), -1)
    size = np.sqrt(np.square(differences).mean(1))
    if not size.all():
        raise IdentificationError(
            f"{names[size.argmin()]!r} is the same for all alternatives, so it cannot affect the "
            "choice. Drop it, or give it a coefficient for each alternative in the formula."
        )
    check_rank(differences, names, "the differences in utility")
    terms, point = terms / size[:, None, None], np.zeros(len(terms))
    fitted = probabilities(point, terms)
    for _ in range(_MOST_STEPS):
        centred = (terms - (terms * fitted).sum(1, keepdims=True)).reshape(len(terms), -1)
        score = centred @ chosen.reshape(-1)
        step = np.linalg.lstsq((centred * fitted.reshape(-1)) @ centred.T, score, rcond=1e-12)[0]
        with np.errstate(divide="ignore"):
            for share in 0.5 ** np.arange(30):
                trial = probabilities(point + share * step, terms)
                if np.log((trial * chosen).sum(0) / (fitted * chosen).sum(0)).sum() >= 0:
                    point, fitted = point + share * step, trial
                    break
        if score @ step < 0.1:
            break
    return point / size


@dataclasses.dataclass(frozen=True)
class Scores:
    """Each case's logit scores, at the probabilities in the columns `logit_probability_*`.

    Adding errors with a small covariance S to the utilities changes the probability of a choice
    by ½ tr(S·∂²p/∂u²), which gives a score for each entry of S. All scores are linear in the
    choice indicators, so smoothing biases them only to second order.
    """

    choice: str
    alternatives: tuple[Hashable, ...]
    terms: tuple[str | None, ...]
    attributes: tuple[str, ...]

    def __call__(self, data: Sample) -> dict[str, Array]:
        fitted = {a: data[column("logit_probability", a)] for a in self.alternatives}
        errors = {a: data[column(self.choice, a)] - fitted[a] for a in self.alternatives}
        scores = {
            name: jnp.asarray(sum(error * data[column(name, a)] for a, error in errors.items()))
            for name in self.attributes
        }
        for label, text in zip(self.alternatives, self.terms, strict=True):
            if text:
                design = data.design(text)
                for name, values in zip(design.names, design.matrix, strict=True):
                    scores[f"{label}.{name}"] = errors[label] * values
        others = self.alternatives[1:] if len(self.alternatives) > 2 else ()
        for a, b in itertools.combinations_with_replacement(others, 2):
            crossed = errors[a] * fitted[b] + errors[b] * fitted[a]
            scores[f"cov.{b}.{a}"] = errors[a] * (a == b) - crossed
        return {f"logit score {name}": values for name, values in scores.items()}
