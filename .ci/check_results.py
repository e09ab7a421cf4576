"""Compare the outputs in the current folder with the truth of the samples in the given one."""

import json
import sys
from pathlib import Path

import numpy as np

samples = Path(sys.argv[1])
pose_error = np.abs(np.loadtxt("pose.txt") - np.loadtxt(samples / "scans_truth.txt")).max()
found = np.array(json.loads(Path("stitch.json").read_text())["pairs"][0]["matrix"])
truth = np.array(json.loads((samples / "photos.json").read_text())["left_to_right"])
ours, true = (matrix @ [1000, 400, 1] for matrix in (found, truth))
pixel_error = np.linalg.norm(ours / ours[2] - true / true[2])
path_error = np.abs(np.loadtxt("poses.txt") - np.loadtxt(samples / "sweeps_truth.txt")).max()
print(f"off by: pose {pose_error:.1e}, photos {pixel_error:.2f} px, path {path_error:.3f} m")
sys.exit(0 if pose_error < 5e-3 and pixel_error < 1 and path_error < 0.05 else 1)
