import sys

from jaxmsm.cli import run

sys.exit(run())
