"""`python -m qbounds` is the `qbounds` command."""

import sys

from qbounds.cli import main

if __name__ == "__main__":
    sys.exit(main())
