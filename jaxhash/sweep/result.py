"""What a sweep gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

from optuna import Study

from jaxhash.base.text import Rows, html_table, plain_table
from jaxhash.models.model import Model

Json = Mapping[str, Any]


@dataclass(frozen=True, repr=False)
class TuneResult:
    """Tuned models with their studies. It prints, and displays in a notebook, as tables of scores.

    Attributes:
        model: the tuned model. Of several code lengths, the one that validated best.
            For several views, it is a dict with the model of each.
        study: the Optuna study of that length.
        scores: that model's entry in `results.json`, with `test_map`, `params` and much else.
        models: the model of each code length.
        studies: the study of each code length.
        _parts: the paragraphs and the tables that are displayed.

    >>> import jaxhash
    >>> result = jaxhash.tune("digits", bits=12, trials=3, anchors=50, refine=False, progress=False)
    >>> result.scores["test_map"] > 0.8, sorted(result.study.best_params)
    (True, ['alpha', 'beta', 'lam', 'width'])
    """

    model: Model
    study: Study
    scores: Json
    models: Mapping[int, Model]
    studies: Mapping[int, Study]
    _parts: list[str | Rows] = field(default_factory=list)

    def __repr__(self) -> str:
        return "\n\n".join(x if isinstance(x, str) else plain_table(x) for x in self._parts)

    def _repr_html_(self) -> str:
        def paragraph(text: str) -> str:
            return f"<p>{'<br>'.join(map(escape, text.splitlines()))}</p>"

        parts = (paragraph(x) if isinstance(x, str) else html_table(x) for x in self._parts)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
