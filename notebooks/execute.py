"""Run the notebooks from top to bottom.

python notebooks/execute.py [--save] [NOTEBOOK ...]
"""

import argparse
import os
import sys
import time
from pathlib import Path

import nbclient
import nbformat


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--save", action="store_true", help="write the outputs into the notebooks")
    arguments = parser.parse_args()
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ["TQDM_DISABLE"] = "1"  # A saved notebook has no use for progress bars.
    for path in arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        began, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
        nbclient.execute(notebook, cwd=str(path.parent), timeout=900, record_timing=False)
        if arguments.save:
            nbformat.write(notebook, path)
        print(f"{path.name} ran in {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
