"""A URL as a file's name, which shows nothing of its secret: its query, user and password."""

from __future__ import annotations

import logging
import re
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import urljoin, urlsplit

from registration.core.arrays import PathLike
from registration.core.errors import InputError, OutputError

_Source = TypeVar("_Source")
_URL = re.compile(r"(?i)(https?|s3)://")
_USER = re.compile(r"(?i)\b(https?:/+|s3:/+)[^/?\s]*@")
_QUERY = re.compile(r"""(?i)\b(https?:/[^\s?"]*)\?[^\s"]*?(?=[:,.']?(?:\s|$)|")""")
_ANY_QUERY = re.compile(r'\?[^\s"]+')
_LOGGING_LIBRARIES = ("rasterio", "urllib3")


class Url(str):
    """The URL without its secret, so it is safe to print and has the suffix of its path.

    Attributes:
        address: The whole URL, for requests alone.
        head: The server's first answer, once there is one.
        has_sidecars: Whether GDAL is to look for files beside it, once that is known.
    """

    address: str
    head: Any = None
    has_sidecars: bool | None = None

    def __new__(cls, address: str) -> Self:
        # To S3, "?" and "#" are letters of a key.
        name = address if address[:3].lower() == "s3:" else re.split("[?#]", address)[0]
        url = super().__new__(cls, _USER.sub(r"\1", name))
        url.address = address
        return url

    def __str__(self) -> str:
        return self  # So that `str(path)` can still be opened.

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (self.address,)

    @property
    def is_s3(self) -> bool:
        return self[:3].lower() == "s3:"

    def joined(self, href: str) -> Url:
        """A link from this file. A relative one keeps the secret, as a folder's token needs."""
        if is_url(href):
            return Url(href)
        if self.is_s3:
            return Url("s3" + urljoin("http" + self[2:], href)[4:])
        target = urljoin(self.address, href)
        if not is_url(target):
            raise InputError(f"{self}: links to a file that is on no server")
        own, other = urlsplit(self.address), urlsplit(target)
        is_kept = own.query and not other.query and own.netloc == other.netloc
        return Url(f"{target}?{own.query}" if is_kept else target)


def is_url(source: object) -> bool:
    return isinstance(source, str) and _URL.match(source) is not None


def located(source: _Source) -> _Source | Url:
    """A URL as a `Url`, and anything else as it is."""
    return Url(str(source)) if is_url(source) and not isinstance(source, Url) else source


def absolute(path: PathLike) -> Path | Url:
    """A name that holds in any working folder."""
    return path if isinstance(path := located(path), Url) else Path(path).absolute()


def refuse_url(output: object) -> None:
    if is_url(output):
        raise OutputError(f"{located(output)}: a URL cannot be written; write a file and upload it")


def without_secrets(text: str) -> str:
    """A message, with each URL in it cut down to its name."""
    return _QUERY.sub(r"\1", _USER.sub(r"\1", text))


def keep_secrets_from_logs() -> None:
    """Filter the loggers of the libraries that see a whole URL. Call it once they are imported."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith(_LOGGING_LIBRARIES):
            logging.getLogger(name).addFilter(_without_queries)


def _without_queries(record: logging.LogRecord) -> bool:
    """These libraries also log a URL's path or last part alone, with the query still on it."""
    text = record.getMessage()
    if (clean := _ANY_QUERY.sub("", _USER.sub(r"\1", text))) != text:
        record.msg, record.args, record.exc_info = clean, (), None
    return True
