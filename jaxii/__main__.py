"""`python -m jaxii` is the `jaxii` command."""

import sys

from jaxii.cli import main

if __name__ == "__main__":
    sys.exit(main())
