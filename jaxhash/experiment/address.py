"""Where studies are stored, and how to name that place without its password."""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, quote_plus

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from jaxhash.base.errors import InputError

DRIVER = "psycopg"
_FORMS = "a journal's path, sqlite:///FILE or postgresql://USER:PASSWORD@HOST/DATABASE"
_SECRET_KEYS = ("password", "sslpassword")


@dataclass(frozen=True)
class Address:
    """A journal has a path, PostgreSQL has a URL, SQLite has both, and memory has neither."""

    path: Path | None
    url: URL | None = field(repr=False)

    def __str__(self) -> str:
        if self.url is None:
            return str(self.path)
        url = self.url.difference_update_query(_SECRET_KEYS)
        bare = URL.create(
            url.drivername, url.username, None, url.host, url.port, url.database, url.query
        )
        return bare.render_as_string()

    def scrub(self, text: str) -> str:
        """`text` without the password, should a library's message hold it."""
        for secret in self._secrets():
            for form in (secret, quote(secret, safe=""), quote_plus(secret)):
                text = text.replace(form, "***")
        return text

    def dashboard_command(self) -> str:
        place = str(self)
        command = (
            f"optuna-dashboard {shlex.quote(f'./{place}' if place.startswith('-') else place)}"
        )
        return f"{command}  # with the password in PGPASSWORD" if self._secrets() else command

    def _secrets(self) -> list[str]:
        if self.url is None:
            return []
        # `normalized_query` would do this, but fails in the first releases of SQLAlchemy 2.0.
        given = [self.url.query.get(key, ()) for key in _SECRET_KEYS]
        in_query = [x for found in given for x in ([found] if isinstance(found, str) else found)]
        return [secret for secret in (self.url.password, *in_query) if secret]


def parse(storage: str | None, folder: Path | None) -> Address:
    """No message here repeats `storage`, since a malformed URL may hold a password anywhere."""
    if storage is None:
        return Address(folder and folder / "study.log", None)
    if not re.search(r"^\w[\w+]+:/|:.*@|password=", storage):
        return Address(Path(storage).expanduser(), None)
    try:
        url = make_url(storage)
    except (ArgumentError, ValueError):
        raise InputError(f"the storage must be {_FORMS}") from None
    backend = url.get_backend_name()
    if backend == "sqlite" and url.database and url.database != ":memory:" and not url.password:
        return Address(Path(url.database), url)
    if backend not in ("postgresql", "postgres"):
        raise InputError(f"the storage must be {_FORMS}")
    if storage.count("@") > 1 or ("@" in storage and url.username is None):
        raise InputError("the storage URL has a stray @: write one in a password as %40")
    driver = url.drivername.partition("+")[2] or DRIVER  # SQLAlchemy's own choice varies by version
    return Address(None, url.set(drivername=f"postgresql+{driver}"))
