"""Dynamic discrete choice with logit shocks: a differentiable solver, and a model built on it."""

from jaxii.dynamic.bellman import solve
from jaxii.dynamic.model import DynamicChoice
from jaxii.dynamic.solution import Solution

__all__ = ["DynamicChoice", "Solution", "solve"]
