"""A comparison from start to end: tune, fill the cells that are missing, and write."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxhash.base.checks import FeaturesLike, LabelsLike
from jaxhash.base.errors import InputError, NumericalError, refuse_unused
from jaxhash.base.files import PathLike, check_writable, write_text
from jaxhash.base.progress import Report, reporter
from jaxhash.base.text import repeated
from jaxhash.data import Dataset
from jaxhash.experiment.comparison.cells import Cells
from jaxhash.experiment.comparison.config import BY_METHOD, CompareSettings
from jaxhash.experiment.comparison.grids import GRIDS, Entrant, by_direction, in_rows
from jaxhash.experiment.comparison.outputs import write_grid, write_sensitivity
from jaxhash.experiment.comparison.sensitivity import Surface, surfaces
from jaxhash.experiment.inputs import data_and_settings, resolve_method, versioned
from jaxhash.experiment.protocol import Protocol, Record, describe
from jaxhash.experiment.results import Results
from jaxhash.experiment.scoring import Goal, Scorer
from jaxhash.experiment.space import make_space
from jaxhash.experiment.storage import StudyStore, open_store, parse_address
from jaxhash.experiment.study import asked_of, best, scored_trials
from jaxhash.experiment.task import Recipe, Task
from jaxhash.experiment.trials import Tuning
from jaxhash.methods import registry

# Of a run's training rows, to other runs' test queries. Validation then takes up to a fifth of the
# rest, and more than half are left.
_MOST_LOST = 0.37


def compare_methods(
    features: FeaturesLike | Dataset | PathLike | Mapping[str, FeaturesLike | Dataset],
    labels: LabelsLike | None = None,
    *,
    out: PathLike,
    report: Report | None = None,
    progress: bool = True,
    **settings: object,
) -> str:
    """Run the paper's experiments on your data, as `jaxhash compare` does.

    Args:
        features, labels, report, progress: as in `tune`.
        out: the folder for the tables, the figures and every fit's score. A repeated call resumes.
        **settings: any flag of `jaxhash compare`, such as `methods=["sdh", "s2d-boost"]` or
            `seeds=3`. An option such as `anchors=500` is fixed for every method that takes it.
            `methods` may also hold your own methods, and a `variant` of any. Each is a row.
            `metrics`, such as `["map", "ndcg@100"]`, lists the table's scores.

    Returns:
        The tables, as text. The folder has them as Markdown, CSV and LaTeX.

    Raises:
        InputError: the data, a setting or a method cannot be used, or `out` holds results of
            other data.

    >>> import tempfile
    >>> quick = {"methods": ["pca-rr"], "bits": [12], "seeds": 1, "progress": False}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     compare_methods("digits", out=folder, **quick).splitlines()[1].split()[:3]
    ['method', '12', 'bits']
    """
    dataset, chosen = data_and_settings(CompareSettings, features, labels, settings | {"out": out})
    return _run(dataset, chosen, reporter(report), progress)


def _run(dataset: Dataset, settings: CompareSettings, say: Report, progress: bool) -> str:
    protocol, folder = Protocol(dataset, settings), settings.folder
    views = len(protocol.data.views)
    entrants, varied = _entrants(settings, views, say), _varied(settings, views, say)
    tasks = {
        seed: protocol.test(seed) for seed in range(settings.seed, settings.seed + settings.seeds)
    }
    record = protocol.record(tasks[settings.seed])
    if settings.metrics != ("map",) and "table" not in settings.experiments:
        refuse_unused({"metrics": settings.metrics}, "without the experiment table")
    spellings = {tasks[settings.seed].scoring.measure(name): name for name in settings.metrics}
    settings = replace(settings, metrics=tuple(spellings.values()))
    for line in (*protocol.notes, describe(record)):
        say(line)
    check_writable(folder)
    cells, outputs = Cells(folder, record, tasks), list[str]()
    _try_own_methods(entrants, settings, tasks[settings.seed], cells)

    tuning = settings.trials and entrants
    if tuning or varied:
        address = parse_address(None, folder)
        with open_store(address) as store, tqdm(unit=" trials", disable=not progress) as bar:
            for seeds in _tuned_together(tasks):
                alike = tuple(tasks[seed] for seed in seeds)
                validation = Scorer(protocol.validation(alike[0], alike))
                depths = {"cutoff": cells.first["cutoff"], "depth": cells.first["precision_at"]}
                validation.task.scoring = validation.task.scoring._replace(**depths)
                given = store, cells.results, settings, validation, cells.first, bar, seeds
                studies = _Studies(*given)
                if tuning:
                    entrants = studies.tune_all(entrants)
                if settings.seed in seeds:
                    outputs += map(studies.sensitivity, varied)
                validation.task.release()
    if tuning:
        say(f"to inspect the studies: {address.dashboard_command()}")

    grids = {x: GRIDS[x](settings, entrants) for x in settings.experiments if x in GRIDS}
    if "table" in grids:
        grids["table"] = by_direction(grids["table"], protocol.data.directions)
    cells.fill(list(grids.values()), progress)
    cells.write_list()
    outputs += [write_grid(settings, name, grid, cells, record) for name, grid in grids.items()]
    return "\n\n".join(outputs)


def _entrants(settings: CompareSettings, views: int, say: Report) -> list[Entrant]:
    """The chosen methods, or none if no experiment has a row for each."""
    methods = [resolve_method(x) for x in settings.methods or registry.usually_compared(views)]
    methods = versioned(methods, say)
    entrants = [Entrant.of(method, settings.options, views) for method in methods]
    Entrant.of("s2d-refine", settings.options, views)  # it has the other experiments' options
    known = {x for each in (*registry.METHODS.values(), *methods) for x in each.options}
    known |= {name for method in methods for name in method.fixed}
    if unknown := [name for name in settings.options if name not in known]:
        raise InputError(f"no method takes the option {unknown[0]!r}")
    if twice := repeated([" ".join(x.title.split()) for x in in_rows(entrants)]):
        raise InputError(f"two rows have the title {twice[0]!r}: give each method its own")
    made_from = {(str(Recipe(x.method, 1).key), x.method.definition) for x in entrants}
    if twice := repeated([key for key, _ in made_from]):
        name = json.loads(twice[0])[0][0]
        raise InputError(f"two methods have the name {name!r} and one version: rename one of them")
    return entrants if set(BY_METHOD).intersection(settings.experiments) else []


def _varied(settings: CompareSettings, views: int, say: Report) -> list[Surface]:
    if "sensitivity" not in settings.experiments:
        unused = {"sensitivity_of": settings.sensitivity_of, "vary": settings.vary}
        refuse_unused(unused, "without the experiment sensitivity")
        return []
    given = settings.sensitivity_of
    method = None if given is None else versioned([resolve_method(given)], say)[0]
    return list(surfaces(settings, method, views))


def _try_own_methods(
    entrants: Sequence[Entrant], settings: CompareSettings, task: Task, cells: Cells
) -> None:
    """Refuse a broken method at once. One that has stored cells has passed this before."""
    lengths = [
        *settings.bits * ("table" in settings.experiments),
        *settings.precision_bits * ("precision" in settings.experiments),
        *[settings.focus_bits]
        * bool(settings.trials or "precision-recall" in settings.experiments),
    ]
    known = [[cell["method"], cell["version"]] for cell in cells.results.cells()]
    for entrant in entrants:
        if [entrant.method.name, entrant.method.version] not in known:
            for bits in {min(lengths), max(lengths)}:
                task.check_method(Recipe(entrant.method, bits, entrant.given))
    task.release()


def _tuned_together(tasks: Mapping[int, Task]) -> list[list[int]]:
    """Runs share their tuning for as long as their test queries leave it enough rows."""
    groups: list[list[int]] = []
    for seed in tasks:
        shared = [*groups[-1], seed] if groups else [seed]
        train, queries = tasks[shared[0]].drawn.train, [tasks[x].drawn.query for x in shared]
        if groups and np.isin(train, np.concatenate(queries)).mean() <= _MOST_LOST:
            groups[-1] = shared
        else:
            groups.append([seed])
    return groups


class _Studies(NamedTuple):
    """All are scored on validation queries, among rows that are no test query of the `seeds`."""

    store: StudyStore
    results: Results
    settings: CompareSettings
    validation: Scorer
    record: Record
    bar: Any
    seeds: list[int]

    def tune_all(self, entrants: Sequence[Entrant]) -> list[Entrant]:
        """The entrants with their options for these seeds, which are also written to a file."""
        found, shared = list(map(self.tune, entrants)), repeated([x.method.name for x in entrants])
        names = [x.title if x.method.name in shared else x.method.name for x in entrants]
        text = json.dumps(dict(zip(names, found, strict=True)), indent=1)
        write_text(self.settings.folder / f"tuned{self._suffix}.json", text + "\n")
        return [
            x._replace(tuned={**x.tuned, **dict.fromkeys(self.seeds, options)}) if options else x
            for x, options in zip(entrants, found, strict=True)
        ]

    @property
    def _suffix(self) -> str:
        return "" if self.settings.seed in self.seeds else f"-from-seed{self.seeds[0]}"

    def tune(self, entrant: Entrant) -> dict[str, Any]:
        """The best options within the budget. The first trials are the published ones and ours."""
        space = make_space(entrant.method, fixed=dict(entrant.given))
        if not space.names:
            return {}
        self.bar.set_description(f"tuning {entrant.method.name}")
        bits = self.settings.focus_bits
        name = f"{entrant.method.name}-{bits}bits-{len(self.seeds)}seeds{self._suffix}"
        given = self.record, self.validation, Goal("map"), space, bits
        # Other ranges start another study, or its first trials would be the best of old ones.
        tuning = Tuning(self.store, self.results, name, *given, apart_by=repr(space[-2:]))
        tuning.run(self.settings.trials, self.bar.update)
        with suppress(NumericalError):  # its cells will then say why it fails
            return asked_of(best(scored_trials(tuning.study, self.settings.trials)))
        return {}

    def sensitivity(self, surface: Surface) -> str:
        """Try every point, and write the figure."""
        self.bar.set_description(" against ".join(surface.space.names))
        bits, scorer = self.settings.focus_bits, self.validation
        measured = surface.measured(self.results, scorer, bits, self.bar.update)
        return write_sensitivity(self.settings, self.record, surface, scorer, measured)
