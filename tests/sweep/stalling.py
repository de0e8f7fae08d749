"""`python -m tests.sweep.stalling N MARK ARGUMENTS…`: jaxhash, stalled in its Nth fit.

It creates the file MARK when it gets there, and goes on if that is removed.
"""

import itertools
import signal
import sys
import time
from pathlib import Path

from jaxhash.cli import main
from jaxhash.experiment.sweep import report as _report
from jaxhash.methods import calling

if __name__ == "__main__":
    calls, fit, mark = itertools.count(1), calling.train, Path(sys.argv[2])

    def stalling(*given, **keywords):
        if next(calls) == int(sys.argv[1]):
            mark.touch()
            while mark.exists():
                time.sleep(0.05)
        return fit(*given, **keywords)

    # As at a terminal. A shell starts a background job, such as pytest, with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.modules["optuna_dashboard"] = None  # as without the extra, and quicker to start
    calling.train = stalling
    _report.study_figures = _report.model_figures = lambda *_: []
    sys.exit(main(sys.argv[3:]))
