"""A seekable file over HTTP range requests, with retries and with errors of one line.

Why not fsspec: its HTTP file needs aiohttp, neither retries nor merges ranges, and quotes the whole
URL in its errors.
"""

from __future__ import annotations

import io
import os
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from http.client import responses
from typing import Any

from registration.core.errors import InputError
from registration.io.remote import s3
from registration.io.remote.urls import Url, keep_secrets_from_logs
from registration.runtime.progress import announce

#: Seconds: of silence before a server is given up, and before each further attempt.
TIMEOUT, PAUSES = 30.0, (0.5, 1.0, 2.0, 4.0)
#: The least that is asked for at a file's start, and the widest gap that one request bridges.
BLOCK = 16 << 10
_REQUEST_BYTES, _CONNECTIONS, _LONGEST_PAUSE = 8 << 20, 8, 30
#: A server without ranges may send this much, which is enough for control points or a report.
_WHOLE_BYTES = 4 << 20
#: A report draws the ranges that the fit read, so the latest are kept.
_KEPT_BYTES = 64 << 20
_HINTS = {
    401: "it needs a user and password, or other ones",
    403: "access is denied, or the link has expired",
    404: "no such file",
}
NO_RANGES = "the server does not serve byte ranges; download the file first"
#: A first byte's position, and a length.
Span = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Answer:
    """Some bytes of a file, with the `size` and the ETag of all of it."""

    content: bytes
    size: int
    etag: str | None
    is_range: bool = True


class _TransientError(Exception):
    """A failure that is worth another attempt: its cause, and the seconds to wait at least."""


def head_of(url: Url) -> Answer:
    """The file's first block, which is asked for once."""
    if url.head is None:
        url.head = fetch(url, 0, BLOCK)
    answer: Answer = url.head
    return answer


def require_ranges(url: Url) -> None:
    if not head_of(url).size:
        raise InputError(f"{url}: the file is empty")
    if not head_of(url).is_range:
        raise InputError(f"{url}: {NO_RANGES}")


def fetch(url: Url, start: int, length: int) -> Answer:
    """One range. Errors are raised outside the handlers, as the libraries' own quote the URL."""
    import requests

    for pause in (*PAUSES, None):
        try:
            return _request(url, start, length)
        except _TransientError as error:
            cause, least = error.args
        except (requests.RequestException, ValueError) as error:
            (cause, is_transient), least = _cause_of(error), 0
            pause = pause if is_transient else None
        if pause is None:
            break
        announce(f"{url}: {cause}; trying again")
        time.sleep(max(pause, min(least, _LONGEST_PAUSE)))
    raise InputError(f"{url}: {cause}")


def _request(url: Url, start: int, length: int) -> Answer:
    address = s3.http_address(url) if url.is_s3 else url.address
    headers = {"Range": f"bytes={start}-{start + length - 1}", "Accept-Encoding": "identity"}
    with _session(os.getpid()).get(address, headers=headers, stream=True, timeout=TIMEOUT) as reply:
        status, etag = reply.status_code, reply.headers.get("ETag")
        if status == 416 and start == 0:
            return Answer(b"", 0, etag)
        if status == 200:
            return _whole(url, reply, start)
        if status != 206:
            raise _failure(url, reply)
        stated = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", reply.headers.get("Content-Range", ""))
        if stated is None or int(stated[1]) != start:
            raise InputError(f"{url}: {NO_RANGES}")
        size = int(stated[2])
        if url.head is not None and (size, etag) != (url.head.size, url.head.etag):
            raise InputError(f"{url}: the file changed on the server while it was read")
        if len(content := _body(reply, length)) != min(length, size - start):
            raise _TransientError("the server sent only part of a range", 0)
        return Answer(content, size, etag)


def _body(reply: Any, most: int) -> bytes:
    """What the server sends, until that is more than `most` bytes."""
    content = bytearray()
    for piece in reply.iter_content(1 << 18):
        content += piece
        if len(content) > most:
            break
    return bytes(content)


def _whole(url: Url, reply: Any, start: int) -> Answer:
    is_small = start == 0 and int(reply.headers.get("Content-Length", 0)) <= _WHOLE_BYTES
    if not is_small or len(content := _body(reply, _WHOLE_BYTES)) > _WHOLE_BYTES:
        raise InputError(f"{url}: {NO_RANGES}")
    # A server with ranges may answer so too, if the range covers the file.
    return Answer(content, len(content), None, len(content) <= BLOCK)


def _failure(url: Url, reply: Any) -> Exception:
    status, region = reply.status_code, reply.headers.get("x-amz-bucket-region")
    cause = f"the server answered {status} {responses.get(status, '')}".strip()
    if (
        url.is_s3
        and status in (301, 400)
        and region not in (None, s3.REGIONS.get(s3.bucket_of(url)))
    ):
        s3.REGIONS[s3.bucket_of(url)] = region
        return _TransientError(cause, 0)
    if status == 429 or status >= 500:
        wait = reply.headers.get("Retry-After", "")
        return _TransientError(cause, int(wait) if wait.isdecimal() else 0)
    return InputError(f"{url}: {cause}" + (f": {_HINTS[status]}" if status in _HINTS else ""))


def _cause_of(error: BaseException) -> tuple[str, bool]:
    """A failed request in our own words, and whether another attempt might succeed."""
    import socket
    import ssl

    import requests

    chain = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    for kind, cause in (
        (requests.exceptions.ProxyError, "the proxy cannot reach it"),
        (TimeoutError, f"timed out: the server was silent for {TIMEOUT:g} s"),
        (ConnectionRefusedError, "the server refused the connection"),
        (socket.gaierror, "the server's name is unknown"),
        (ssl.SSLCertVerificationError, "the server's certificate is not trusted"),
        (requests.TooManyRedirects, "the server redirects without end"),
    ):
        if any(isinstance(one, kind) for one in chain):
            return cause, False
    if isinstance(error, ValueError):
        return "is not a valid URL", False
    return "the connection broke off", True


@cache
def _session(process: int) -> Any:
    """A pool of connections, which a forked process must not share."""
    import requests

    keep_secrets_from_logs()
    return requests.Session()


class _RangeCache:
    """The ranges that were read last, of all files. A file is known by its first answer."""

    def __init__(self) -> None:
        self._kept, self._size = OrderedDict[tuple[Answer, Span], bytes](), 0
        self._lock = threading.Lock()

    def get(self, head: Answer, span: Span) -> bytes | None:
        if sum(span) <= len(head.content):
            return head.content[span[0] : sum(span)]
        return self._kept.get((head, span))

    def put(self, head: Answer, span: Span, content: bytes) -> None:
        with self._lock:
            self._size += len(content) - len(self._kept.pop((head, span), b""))
            self._kept[head, span] = content
            while self._size > _KEPT_BYTES:
                self._size -= len(self._kept.popitem(last=False)[1])


_CACHE = _RangeCache()


def read_spans(url: Url, spans: Sequence[Span]) -> list[bytes]:
    """The bytes of each span. Neighbours share a request, and several requests run at once."""
    head = head_of(url)
    spans = [(start, max(min(length, head.size - start), 0)) for start, length in spans]
    found = {span: _CACHE.get(head, span) if span[1] else b"" for span in spans}
    runs: list[list[Span]] = []
    for span in sorted(span for span, content in found.items() if content is None):
        is_near = runs and 0 <= span[0] - sum(runs[-1][-1]) <= BLOCK
        if is_near and sum(span) - runs[-1][0][0] <= _REQUEST_BYTES:
            runs[-1].append(span)
        else:
            runs.append([span])

    def fetched(run: list[Span]) -> bytes:
        return fetch(url, run[0][0], sum(run[-1]) - run[0][0]).content

    pool, done = ThreadPoolExecutor(_CONNECTIONS), 0
    total = sum(length for run in runs for _, length in run)
    try:
        for run, content in zip(runs, (pool.map if runs[1:] else map)(fetched, runs), strict=True):
            for start, length in run:
                found[start, length] = part = content[start - run[0][0] :][:length]
                _CACHE.put(head, (start, length), part)
                done += length
            if total > BLOCK:
                announce(f"fetching {url}: {done / 1e6:.1f} of {total / 1e6:.1f} MB")
    finally:
        pool.shutdown(cancel_futures=True)
    return [found[span] or b"" for span in spans]


class RemoteFile(io.RawIOBase):
    """A URL, open for reading. `failure` is its last error, which lazrs would hide."""

    def __init__(self, url: Url) -> None:
        self.url, self.size, self._position = url, head_of(url).size, 0
        self.failure: InputError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._next(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def readall(self) -> bytes:
        return self._next(self.size)

    def _next(self, length: int) -> bytes:
        end = min(self._position + length, self.size)
        starts = range(self._position, end, _REQUEST_BYTES)
        try:
            parts = read_spans(self.url, [(at, min(_REQUEST_BYTES, end - at)) for at in starts])
        except InputError as error:
            self.failure = error
            raise
        self._position = max(end, self._position)
        return b"".join(parts)
