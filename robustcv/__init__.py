"""Photo stitching and scan registration on one fast sketched l1 solver.

Every public name loads on first use, so ``import robustcv`` imports no NumPy, OpenCV or Numba.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from robustcv.clouds.cloud import Cloud as Cloud
    from robustcv.clouds.files import read_cloud as read_cloud
    from robustcv.clouds.files import read_scans as read_scans
    from robustcv.clouds.files import write_cloud as write_cloud
    from robustcv.clouds.merging import merge_clouds as merge_clouds
    from robustcv.clouds.recordings.api import read_sweeps as read_sweeps
    from robustcv.clouds.recordings.messages import read_message as read_message
    from robustcv.clouds.recordings.recording import Recording as Recording
    from robustcv.errors import InputError as InputError
    from robustcv.errors import NoSolutionError as NoSolutionError
    from robustcv.errors import RobustCVError as RobustCVError
    from robustcv.geometry.api import find_homography as find_homography
    from robustcv.geometry.api import find_transform as find_transform
    from robustcv.geometry.estimate import Estimate as Estimate
    from robustcv.images.files import read_image as read_image
    from robustcv.images.files import write_image as write_image
    from robustcv.images.matching import Matches as Matches
    from robustcv.images.matching import match_images as match_images
    from robustcv.matrix.columns import ColumnSubset as ColumnSubset
    from robustcv.matrix.columns import select_columns as select_columns
    from robustcv.matrix.factorization import LowRank as LowRank
    from robustcv.matrix.factorization import low_rank as low_rank
    from robustcv.matrix.subspace import Subspace as Subspace
    from robustcv.matrix.subspace import fit_subspace as fit_subspace
    from robustcv.panorama.api import stitch_images as stitch_images
    from robustcv.panorama.cameras import Camera as Camera
    from robustcv.panorama.matching.pair import Pair as Pair
    from robustcv.panorama.result import Panorama as Panorama
    from robustcv.registration.api import register_clouds as register_clouds
    from robustcv.registration.multiway.scans import Placement as Placement
    from robustcv.registration.multiway.scans import register_scans as register_scans
    from robustcv.registration.odometry.api import Odometry as Odometry
    from robustcv.registration.odometry.api import OdometryStep as OdometryStep
    from robustcv.registration.result import Registration as Registration
    from robustcv.registration.target import Target as Target
    from robustcv.solver.api import sampled_lad as sampled_lad
    from robustcv.solver.api import sketched_lstsq as sketched_lstsq
    from robustcv.solver.api import solve as solve
    from robustcv.solver.fit import Fit as Fit
    from robustcv.solver.losses import Cauchy as Cauchy
    from robustcv.solver.losses import Huber as Huber
    from robustcv.solver.losses import Lp as Lp
    from robustcv.solver.losses import PseudoHuber as PseudoHuber
    from robustcv.solver.losses import Quantile as Quantile
    from robustcv.solver.losses import Tukey as Tukey
    from robustcv.solver.sketching.operators import CauchySketch as CauchySketch
    from robustcv.solver.sketching.operators import CountSketch as CountSketch
    from robustcv.solver.sketching.operators import GaussianSketch as GaussianSketch
    from robustcv.solver.sketching.operators import HadamardSketch as HadamardSketch
    from robustcv.solver.sketching.operators import LeverageSampling as LeverageSampling
    from robustcv.solver.sketching.operators import SparseSignSketch as SparseSignSketch
    from robustcv.solver.sketching.operators import UniformSampling as UniformSampling
    from robustcv.solver.sketching.randomized import leverage_scores as leverage_scores
    from robustcv.solver.sketching.randomized import randomized_svd as randomized_svd
    from robustcv.solver.sketching.randomized import range_finder as range_finder
    from robustcv.threads import set_threads as set_threads
    from robustcv.warming import warm_up as warm_up

_EXPORTS = {
    "clouds.cloud": ("Cloud",),
    "clouds.files": ("read_cloud", "read_scans", "write_cloud"),
    "clouds.recordings.api": ("read_sweeps",),
    "clouds.recordings.messages": ("read_message",),
    "clouds.recordings.recording": ("Recording",),
    "clouds.merging": ("merge_clouds",),
    "registration.multiway.scans": ("Placement", "register_scans"),
    "registration.api": ("register_clouds",),
    "registration.odometry.api": ("Odometry", "OdometryStep"),
    "registration.result": ("Registration",),
    "registration.target": ("Target",),
    "errors": ("InputError", "NoSolutionError", "RobustCVError"),
    "geometry.estimate": ("Estimate",),
    "geometry.api": ("find_homography", "find_transform"),
    "images.files": ("read_image", "write_image"),
    "images.matching": ("Matches", "match_images"),
    "matrix.columns": ("ColumnSubset", "select_columns"),
    "matrix.factorization": ("LowRank", "low_rank"),
    "matrix.subspace": ("Subspace", "fit_subspace"),
    "panorama.cameras": ("Camera",),
    "panorama.matching.pair": ("Pair",),
    "panorama.result": ("Panorama",),
    "panorama.api": ("stitch_images",),
    "solver.api": ("sampled_lad", "sketched_lstsq", "solve"),
    "solver.losses": ("Cauchy", "Huber", "Lp", "PseudoHuber", "Quantile", "Tukey"),
    "solver.sketching.randomized": ("leverage_scores", "randomized_svd", "range_finder"),
    "solver.sketching.operators": (
        "CauchySketch",
        "CountSketch",
        "GaussianSketch",
        "HadamardSketch",
        "LeverageSampling",
        "SparseSignSketch",
        "UniformSampling",
    ),
    "solver.fit": ("Fit",),
    "threads": ("set_threads",),
    "warming": ("warm_up",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
_MODULES = ("compat", "sklearn", "views")
__all__ = sorted(_HOMES)

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
