"""`make bench`: every timing on the performance page."""

import platform
import sys
from importlib.metadata import version

from benchmarks import compare, li_auctions, phases, scaling
from benchmarks.measure import alone

libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "numba", "estimagic"))
(machine,) = alone("benchmarks.measure", "hardware").results
print(f"Python {platform.python_version()}, {libraries}; {machine}\n")
agreed = compare.main()
print()
phases.main()
print()
agreed &= li_auctions.main()
print()
scaling.main(*sys.argv[1:])
sys.exit(0 if agreed else "Some estimates disagree.")
