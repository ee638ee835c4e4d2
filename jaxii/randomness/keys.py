"""Random keys. Every draw is a function of a seed, a purpose and an index, and of nothing else."""

import enum

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxii.errors import OptionError, check_count
from jaxii.randomness import threefry
from jaxii.randomness.sampling import numbered

# The wider Threefry is three times faster on a CPU, but a few samplers know only the default.
FAST, PORTABLE = threefry.NAME, "threefry2x32"
SAMPLING = ("independent", "antithetic", "sobol")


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
    size, kind = (4, threefry.implementation()) if generator == FAST else (2, generator)
    return jax.random.wrap_key_data(jax.numpy.asarray(words)[:size], impl=kind)


def simulation_key(words: Array, index: Array, generator: str, sampling: str) -> PRNGKeyArray:
    """The key of simulation `index`, for one of the kinds of `SAMPLING`."""
    if sampling == "independent" and generator == FAST:
        # One fold by JAX's own key is harmless, and compiles sooner than a loop.
        folded = jax.random.fold_in(jax.random.wrap_key_data(words, impl=FAST), index)
        return key(jax.random.key_data(folded), FAST)
    if sampling == "independent":
        return jax.random.fold_in(key(words, generator), index)
    if generator == PORTABLE:
        raise OptionError(
            f"sampling={sampling!r} cannot be used: draw calls a sampler, such as "
            "jax.random.poisson, that takes only JAX's default keys. Invert the distribution "
            "function at jax.random.uniform draws instead, or leave out sampling=."
        )
    return numbered(words, index, sampling)
