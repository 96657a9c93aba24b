"""Choose the method from the data."""

from dataclasses import dataclass
from typing import ClassVar

from registration.methods.icp import ICP


@dataclass(frozen=True, kw_only=True)
class Auto(ICP):
    """Choose for you. Point clouds get icp."""

    name: ClassVar[str] = "auto"
