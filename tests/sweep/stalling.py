"""`python -m tests.sweep.stalling N MARK ARGUMENTS…`: jaxhash, stalled in its Nth fit.

It creates the file MARK when it gets there, and goes on if that is removed.
"""

import itertools
import sys
import time
from pathlib import Path

from jaxhash import Trainer
from jaxhash.cli import main

if __name__ == "__main__":
    calls, fit, mark = itertools.count(1), Trainer.fit, Path(sys.argv[2])

    def stalling(self, **keywords):
        if next(calls) == int(sys.argv[1]):
            mark.touch()
            while mark.exists():
                time.sleep(0.05)
        return fit(self, **keywords)

    Trainer.fit = stalling
    sys.exit(main(sys.argv[3:]))
