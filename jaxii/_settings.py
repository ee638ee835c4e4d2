"""The process's settings that bear on what JAX computes."""

import contextlib
import functools
import os
from collections.abc import Iterator

import jax
import jaxlib
import numpy as np

VERSION = "0.3.0"
SWITCH = "JAXII_REWRITES"
# These releases hand reductions to a library that gets some wrong (jax issues 39103 and 39257).
# pyproject.toml excludes them. If one is installed all the same, that pass is turned off.
FAULTY_JAXLIB = jaxlib.__version__ in ("0.10.2", "0.11.0")
FAULTY_PASS = "xla_cpu_experimental_ynn_fusion_type"


def on_import() -> None:
    """Switch to float64 unless told otherwise, and keep a faulty jaxlib from its faulty pass."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if FAULTY_JAXLIB and FAULTY_PASS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{FAULTY_PASS}=".strip()


def rewrites() -> bool:
    """Whether traced code may be rewritten for speed. It is read afresh for every fit."""
    return _switch(SWITCH) is not False


def whole_fits() -> bool | None:
    """Whether the user wants a study's fits compiled whole, or None if that is left to jaxii."""
    return _switch("JAXII_WHOLE_FITS")


def _switch(name: str) -> bool | None:
    word = os.environ.get(name, "").strip().lower()
    return word not in ("0", "false", "no", "off") if word else None


def on_cpu() -> bool:
    """Whether JAX computes on the host's own processor, and not on an accelerator."""
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Broadcast, promote types and multiply matrices as NumPy does, whatever JAX is set to.

    A GPU would otherwise round float32 factors to three digits, too few for normal equations.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@functools.cache
def compiler_is_faulty() -> bool:
    """Whether the faulty pass is on for a user's own `jit`, as it is if JAX started before us."""
    if not FAULTY_JAXLIB:
        return False
    rows = np.outer(np.arange(40_000.0), [1, 0, 0])
    squares = jax.jit(jax.vmap(lambda row: ((np.eye(3) @ row) ** 2).sum()))(rows)
    return not np.allclose(squares, rows[:, 0] ** 2, rtol=1e-5)
