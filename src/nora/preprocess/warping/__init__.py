"""Smooth warps between two images of one field: a search for the pose, and then a spline fit."""

from nora.preprocess.warping.detail import Detail
from nora.preprocess.warping.fit import fit_warp
from nora.preprocess.warping.pose import Pose, search_pose
from nora.preprocess.warping.warp import Warp

__all__ = ["Detail", "Pose", "Warp", "fit_warp", "search_pose"]
