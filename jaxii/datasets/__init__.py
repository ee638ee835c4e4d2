"""Real data for the examples. jaxii ships none: they come from the packages of the `data` extra."""

from jaxii.datasets.packaged import mroz, union

__all__ = ["mroz", "union"]
