"""The settings that commands share. Each is a key of a TOML file, and a flag."""

import warnings
from dataclasses import dataclass, fields
from typing import Any

from jaxhash.experiment.schema import setting


@dataclass(frozen=True)
class DataSettings:
    """The arguments of `load_dataset`."""

    data: str = setting(
        "digits",
        str,
        "a file of features and labels, such as .npz, .mat, CSV or Parquet, or a folder of shards",
        "PATH",
    )
    features: str | None = setting(
        None, str, "the key or the columns (a,b or a:z or f*) with the features", "KEY"
    )
    labels: str | None = setting(
        None, str, "the key, the columns or the file with the labels, or none", "KEY"
    )
    ids: str | None = setting(None, str, "the key or the column that names each item", "KEY")
    items: str | None = setting(
        None, str, "which axis of the features holds the items", choices=("rows", "columns")
    )
    encoding: str | None = setting(None, str, "a table's text encoding, such as cp1252", "NAME")
    delimiter: str | None = setting(
        None, str, "what separates a table's cells, or tab or space", "CHAR"
    )
    decimal: str | None = setting(None, str, "a table's decimal mark", "CHAR")
    label_separator: str | None = setting(None, str, "what separates labels within a cell", "CHAR")
    unlabelled: str | None = setting(
        None, str, "the class id that means no label, such as -1 or unknown", "ID", or_number=True
    )

    def load(self) -> Any:
        from jaxhash.data.label_copies import COPY_WARNING
        from jaxhash.data.views import load_views
        from jaxhash.readers.load import load_dataset

        # The notes say this once, and name the flag. Training would say it again at every fit.
        warnings.filterwarnings("ignore", f"-1 counts as a class|{COPY_WARNING}")
        keywords = {key.name: getattr(self, key.name) for key in fields(DataSettings)}
        path, views = keywords.pop("data"), getattr(self, "views", None)
        return load_views(path, views, **keywords) if views else load_dataset(path, **keywords)


@dataclass(frozen=True)
class TrainingData(DataSettings):
    """The data of a command that trains, which may have several views."""

    views: tuple[str, ...] | None = setting(
        None,
        str,
        "several views of the items, for cross-modal search, such as image=I_tr text=T_tr; each "
        "source is a key or columns of --data, or another file",
        "NAME=SOURCE",
        several=True,
    )


@dataclass(frozen=True)
class ScoreSettings:
    """How rankings are scored."""

    cutoff: int | None = setting(None, int, "score mAP over the first K (default: all)", "K")
    ties: str = setting(
        "expected",
        str,
        "average over the orders of equally distant items, or keep the database's",
        choices=("expected", "index"),
    )
    precision_at: int | None = setting(
        None,
        int,
        "the k of precision@k (default: 5000, or a tenth of a database under 20,000)",
        "K",
    )


@dataclass(frozen=True)
class ProtocolSettings(ScoreSettings, TrainingData):
    """What sweeps and comparisons have in common."""

    seed: int = setting(
        0, int, "the random seed for the split, the models and the trials", "N", low=0, high=2**30
    )
    queries: int | None = setting(
        None,
        int,
        "test queries to draw (default: the file's own split, or a fifth of the rows up to 1000)",
        "N",
    )
    train_size: int | None = setting(None, int, "training rows (default: all that are left)", "N")
    validation_queries: int | None = setting(
        None, int, "training rows set aside to score trials (default: a fifth, up to 1000)", "N"
    )
    database_codes: str = setting(
        "re-encoded",
        str,
        "learned: rank the training rows' own codes, where a method has them",
        choices=("re-encoded", "learned"),
    )
    unseen_classes: float | None = setting(
        None,
        float,
        "keep this share of the classes out of training, and retrieve among them",
        "SHARE",
        low=0.001,
        high=0.999,
    )
