"""Let `python -m crank` stand for the `crank` command."""

import sys

from crank._cli import main

sys.exit(main())
