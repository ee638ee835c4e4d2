"""`make bench`: every timing on the performance page."""

import platform
import sys
from importlib.metadata import version

from benchmarks import compare, scaling
from benchmarks.measure import apart

libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "numba", "estimagic"))
print(
    f"Python {platform.python_version()}, {libraries}; {apart('benchmarks.measure', 'hardware')}\n"
)
agreed = compare.main()
print()
scaling.main(*sys.argv[1:])
sys.exit(0 if agreed else "Some estimates disagree.")
