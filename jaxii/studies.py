"""The path by which the notebooks of release 0.1 import two of `jaxii.examples`."""

from jaxii.examples import mroz, union

__all__ = ["mroz", "union"]
