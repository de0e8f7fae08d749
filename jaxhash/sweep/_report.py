"""`report.html`: one page with its figures inside, which loads nothing and runs no script."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import optuna

from jaxhash.experiment.drawing import png
from jaxhash.experiment.protocol import describe
from jaxhash.experiment.storage import StudyStore
from jaxhash.sweep._figures import model_figures, study_figures
from jaxhash.sweep._plan import Plan
from jaxhash.sweep._results import Entry
from jaxhash.sweep._summary import first_result_rows, remarks, score_rows


def render_report(plan: Plan, entries: Sequence[Entry], store: StudyStore) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    return template.render(
        protocol=plan.record,
        description=describe(plan.record),
        rows=score_rows(entries, plan.record),
        first_results=first_result_rows(entries),
        sections=[_section(entry, store) for entry in entries],
        dashboard=plan.address.dashboard_command(),
    )


def _section(entry: Entry, store: StudyStore) -> dict[str, Any]:
    figures = list(model_figures(entry))
    if entry["study"] in optuna.get_all_study_names(store.storage):  # it may be in another storage
        study = optuna.load_study(study_name=entry["study"], storage=store.storage)
        figures = [*study_figures(study), *figures]
    images = [(title, base64.b64encode(png(axes)).decode()) for title, axes in figures]
    return {**entry, "remarks": remarks(entry), "figures": images}
