"""Run the command as ``python -m senbd_bayes``."""

import sys

from senbd_bayes.cli import main

if __name__ == "__main__":
    sys.exit(main())
