"""Makes `python -m nora` the same as `nora`."""

import sys

from nora.cli.app import run

if __name__ == "__main__":
    sys.exit(run())
