"""The bytes that a server sends for an alignment to 1% of a COPC file, and that file's writing.

python benchmarks/remote.py [POINTS]
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np

import registration as reg
from registration.io.las.writer import LasWriter, PackedPoints

#: Points in a square metre, and in a part of the file.
DENSITY, PART = 10, 500_000
CORNER, SHIFT = np.array([500_000.0, 4_000_000.0, 0.0]), np.array([0.5, -0.4, 0.3])


class RangeServer(ThreadingHTTPServer):
    """A folder on the loopback address.

    Attributes:
        log: The path and query, and the bytes sent, of each request.
        fault: Gives for a request a status, "whole", "short", "reset", "silent" or None.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.log, self.fault = folder, [], lambda request: None
        self.url = f"http://127.0.0.1:{self.server_port}"

    @property
    def sent(self) -> int:
        return sum(size for _, size in self.log)

    def handle_error(self, *_: object) -> None:
        """A client may hang up at any time."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self) -> None:
        path = self.server.folder / unquote(urlsplit(self.path).path).lstrip("/")
        fault = self.server.fault(self) or (None if path.is_file() else 404)
        self.server.log.append(entry := [self.path, 0])
        self.close_connection = fault in ("short", "reset", "silent")
        if fault == "silent":
            self.rfile.read(1)  # Until the client gives up.
        if fault in ("reset", "silent"):
            return
        if isinstance(fault, int):
            self._begin(fault, {"Content-Length": 0})
            return
        status = path.stat()
        start, stop, headers = 0, status.st_size, {"ETag": f'"{status.st_mtime_ns}"'}
        asked = fault != "whole" and re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if asked:
            start, stop = int(asked[1]), min(int(asked[2]) + 1, stop)
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{status.st_size}"
        self._begin(206 if asked else 200, headers | {"Content-Length": stop - start})
        if self.command == "GET":
            entry[1] = (stop - start) // (2 if fault == "short" else 1)
            with path.open("rb") as file, suppress(ValueError):
                self.connection.sendfile(file, start, entry[1])

    do_HEAD = do_GET

    def _begin(self, status: int, headers: dict) -> None:
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass


@contextmanager
def serving(folder: Path) -> Iterator[RangeServer]:
    with RangeServer(folder) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def ground(seed: int, count: int, low: tuple, high: tuple) -> reg.Cloud:
    random = np.random.default_rng(seed)
    x, y = random.uniform(low, high, (count, 2)).T
    z = 20 * np.sin(x / 170) * np.cos(y / 230) + 2 * np.sin(x / 13 + np.cos(y / 29))
    z += np.cos(y / 7 + np.sin(x / 17)) + random.normal(0, 0.02, count)
    return reg.Cloud(np.c_[x, y, z] + CORNER, crs="EPSG:32632")


def write_survey(path: Path, count: int, side: float) -> None:
    """A plain LAS file, in bands."""
    bands, writer = max(count // PART, 1), None
    box = CORNER + np.array([[0, 0, -30], [side, side, 30]])
    with path.open("wb") as stream:
        for k in range(bands):
            band = ground(k, count // bands, (0, side * k / bands), (side, side * (k + 1) / bands))
            packed = PackedPoints.of(band, [])
            writer = writer or LasWriter(band, packed, box, stream, ".las")
            writer.add(writer.quantized(packed))
        writer.close()


def pdalreg(*arguments: object) -> str:
    """Run a command, and say what it cost."""
    command = [sys.executable, "-m", "registration", *map(str, arguments)]
    process = subprocess.Popen(command, env=os.environ | {"NO_PROXY": "127.0.0.1"})
    _, status, used = os.wait4(process.pid, 0)
    assert status == 0
    return f"{used.ru_utime + used.ru_stime:.0f} CPU-seconds, {used.ru_maxrss / 1024:.0f} MB"


def main(count: int) -> None:
    side = (count / DENSITY) ** 0.5
    with tempfile.TemporaryDirectory() as name, serving(folder := Path(name)) as server:
        plain, copc, moving = folder / "a.las", folder / "a.copc.laz", folder / "moving.laz"
        write_survey(plain, count, side)
        cost = pdalreg("apply", " ".join(map(str, np.eye(4).ravel())), plain, "-o", copc)
        print(f"COPC of {count:,} points, {copc.stat().st_size / 1e6:.0f} MB: {cost}", flush=True)
        part = ground(count, count // 100, (0.43 * side,) * 2, (0.53 * side,) * 2)
        reg.write(reg.Cloud(part.xyz - SHIFT, crs=part.crs), moving)
        reports = ["--report", folder / "r.json", "--report", folder / "r.html"]
        cost = pdalreg("align", f"{server.url}/{copc.name}", moving, *reports)
        matrix = np.reshape(json.loads((folder / "r.json").read_text())["matrix"], (4, 4))
        error = (part.xyz - SHIFT) @ matrix[:3, :3].T + matrix[:3, 3] - part.xyz
        print(
            f"align: {server.sent / 1e6:.1f} MB, {server.sent / copc.stat().st_size:.2%} of the "
            f"file, in {len(server.log)} requests; {cost}; "
            f"error {1000 * np.linalg.norm(error, axis=1).max():.1f} mm at most"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50_000_000)
