"""The names that `import registration` offers, and that later releases keep."""

from registration.api import align, apply
from registration.core.cloud import Cloud
from registration.core.errors import (
    InputError,
    NotAffineError,
    OutputError,
    RegistrationError,
    RejectedError,
    UsageError,
)
from registration.core.result import Result
from registration.core.transform import Affine, Transform
from registration.fitting.method import Chain, Method
from registration.geometry.normals import Normals
from registration.io.data import read, write
from registration.io.poses import load_transform
from registration.methods.auto import Auto
from registration.methods.icp import ICP

__all__ = [
    "ICP",
    "Affine",
    "Auto",
    "Chain",
    "Cloud",
    "InputError",
    "Method",
    "Normals",
    "NotAffineError",
    "OutputError",
    "RegistrationError",
    "RejectedError",
    "Result",
    "Transform",
    "UsageError",
    "align",
    "apply",
    "load_transform",
    "read",
    "write",
]
