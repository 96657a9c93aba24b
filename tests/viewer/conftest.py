import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import ImageGrab
from programs import program

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 120


@contextmanager
def xvfb(*options):
    """The name of a new virtual screen."""
    program("xdotool")
    command = [
        program("Xvfb"),
        "-displayfd",
        "1",
        "-screen",
        "0",
        "1600x900x24",
        "-nolisten",
        "tcp",
    ]
    with subprocess.Popen(
        [*command, "-noreset", *options], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as server:
        try:
            yield f":{int(server.stdout.readline())}"
        finally:
            server.terminate()


class User:
    """Runs `pdalreg view` on a virtual screen, and works its mouse and keys."""

    def __init__(self, display, folder):
        self.display, self.folder, self.process = display, folder, None
        self.env = os.environ | {"DISPLAY": display, "PYTHONPATH": str(ROOT)}

    def start(self, *arguments, ready="Q closes"):
        with (self.folder / "out").open("w") as out, (self.folder / "err").open("w") as err:
            command = [sys.executable, "-m", "registration", "view", *arguments]
            self.process = subprocess.Popen(
                command, cwd=self.folder, env=self.env, stdout=out, stderr=err
            )
        if ready:
            self.reads(ready)

    @property
    def printed(self):
        return [(self.folder / name).read_text() for name in ("out", "err")]

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (found := condition()):
            assert self.process.poll() is None, self.printed
            assert time.monotonic() < deadline, self.printed
            time.sleep(0.05)
        return found

    def reads(self, text):
        self.until(lambda: text in self.printed[0])

    def sees(self, condition):
        """The screen, once it meets the condition."""

        def look():
            image = np.asarray(ImageGrab.grab(xdisplay=self.display))[..., :3] / 255
            return [image] if condition(image) else None

        return self.until(look)[0]

    def does(self, actions):
        subprocess.run(["xdotool", *actions.split()], env=self.env, check=True)

    def ends(self):
        return self.process.wait(PATIENCE), *self.printed


@pytest.fixture
def user(request, tmp_path):
    with xvfb(*getattr(request, "param", ())) as display:
        user = User(display, tmp_path)
        yield user
        if user.process is not None:
            user.process.kill()
            user.process.wait()
