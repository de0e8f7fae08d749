"""`python -m tests.sweep.pausing URL STUDY MOMENT`: a worker that suspends itself once."""

import os
import signal
import sys
from pathlib import Path

import sqlalchemy

from jaxhash.experiment.storage import open_store, parse_address
from jaxhash.experiment.study import Point, Search, open_study, work

if __name__ == "__main__":
    url, name, *moments = sys.argv[1:]

    def pause(moment):
        if moment in moments:
            moments.clear()
            os.kill(os.getpid(), signal.SIGSTOP)

    with open_store(parse_address(url, Path()), heartbeat=1) as store:
        study = open_study(store, name, [], {"metric": "map", "cutoff": None, "precision_at": 10})

        @sqlalchemy.event.listens_for(store.storage.engine, "after_cursor_execute")
        def _(connection, cursor, statement, *rest):
            pause(" ".join(statement.split()[:3]))

        propose = lambda earlier: pause("turn") or Point(None, {})  # noqa: E731
        suggest = lambda trial: {"x": trial.suggest_float("x", 0, 1)}  # noqa: E731
        work(store, study, 3, Search(propose, suggest, lambda *_: 0.5), lambda: None)
