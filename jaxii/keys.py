"""Random keys. Every draw is a function of a seed, a purpose and an index, and of nothing else."""

import enum

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxii.errors import check_count

# The wider Threefry is three times faster on a CPU, but a few samplers know only the default.
FAST, PORTABLE = "threefry4x32", "threefry2x32"
SAMPLING = ("independent",)


class Purpose(enum.IntEnum):
    """Streams that never coincide."""

    SIMULATION = 1
    DATA = 2
    COVARIATES = 3
    RESAMPLING = 4
    STARTS = 5


def root(seed: int, purpose: Purpose, *path: int) -> np.ndarray:
    """Four words that determine a stream. `path` tells replications apart."""
    spawn = (int(purpose), len(path), *path)
    return np.random.SeedSequence(check_count("seed", seed, 0), spawn_key=spawn).generate_state(4)


def key(words: ArrayLike, generator: str) -> PRNGKeyArray:
    """The JAX key of a `root`."""
    size = 4 if generator == FAST else 2
    return jax.random.wrap_key_data(jax.numpy.asarray(words)[:size], impl=generator)


def simulation_key(words: Array, index: Array, generator: str, sampling: str) -> PRNGKeyArray:
    """The key of simulation `index`."""
    return jax.random.fold_in(key(words, generator), index)
