"""The names that `import registration` offers, and that later releases keep."""

from registration.change_detection.result import ChangeResult
from registration.core.cloud import Cloud
from registration.core.errors import (
    InputError,
    NotAffineError,
    OutputError,
    RegistrationError,
    RejectedError,
    UsageError,
    WorkerError,
)
from registration.core.options import with_parameters
from registration.core.raster import Raster
from registration.filters.curves import Curves
from registration.filters.features import Features
from registration.filters.normals import Normals
from registration.filters.registry import FILTERS
from registration.io.data import read, write
from registration.io.poses import load_transform
from registration.jobs.align import align
from registration.jobs.apply import apply, apply_to_file
from registration.jobs.change import change
from registration.jobs.check import check
from registration.jobs.multiscan import multiscan
from registration.jobs.strips import strips
from registration.jobs.validate import predict_heights, validate
from registration.methods.auto import Auto
from registration.methods.base import Chain, Method
from registration.methods.blockwise import Blockwise
from registration.methods.coarse.correlation import Correlation
from registration.methods.coarse.cpd import CPD
from registration.methods.coarse.fpfh import FPFH
from registration.methods.coarse.ransam import RANSAM
from registration.methods.factory import METHODS
from registration.methods.gp.nonrigid import GP
from registration.methods.gp.rigid import GPRigid
from registration.methods.icp import ICP
from registration.methods.intensity.method import Intensity
from registration.methods.probreg import Probreg
from registration.methods.terrain.bias import Bias
from registration.methods.terrain.deramp import Deramp, Tilt
from registration.methods.terrain.nuth_kaab import NuthKaab
from registration.methods.terrain.vertical_shift import VerticalShift
from registration.multiview.result import MultiscanResult
from registration.multiview.strips.result import StripsResult
from registration.quality.check_result import CheckResult
from registration.quality.result import Result
from registration.transforms.affine import Affine
from registration.transforms.base import Transform
from registration.viewer.job import view

__all__ = [
    "CPD",
    "FPFH",
    "GP",
    "ICP",
    "RANSAM",
    "Affine",
    "Auto",
    "Bias",
    "Blockwise",
    "Chain",
    "ChangeResult",
    "CheckResult",
    "Cloud",
    "Correlation",
    "Curves",
    "Deramp",
    "Features",
    "GPRigid",
    "InputError",
    "Intensity",
    "Method",
    "MultiscanResult",
    "Normals",
    "NotAffineError",
    "NuthKaab",
    "OutputError",
    "Probreg",
    "Raster",
    "RegistrationError",
    "RejectedError",
    "Result",
    "StripsResult",
    "Tilt",
    "Transform",
    "UsageError",
    "VerticalShift",
    "WorkerError",
    "align",
    "apply",
    "apply_to_file",
    "change",
    "check",
    "load_transform",
    "multiscan",
    "predict_heights",
    "read",
    "strips",
    "validate",
    "view",
    "write",
]


for _class in (*METHODS.values(), *FILTERS.values()):
    _class.__doc__ = with_parameters(_class)
