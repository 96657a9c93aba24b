"""The outside programs that some tests need."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def missing(what):
    """CI must have everything, so there an absence fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no {what}: run `make test`")


def program(name):
    own = shutil.which(name, path=Path(sys.executable).parent)
    return own or shutil.which(name) or missing(name)
