"""The quality of panoramas beside Hugin's, on few enough cases for its pace."""

import shutil

from apps.benchmarks.harness import Table
from apps.benchmarks.stitching_peers import HUGIN_TOOLS, hugin, opencv
from apps.benchmarks.stitching_quality import ours, parallax_table, tone_table

PEERS = ("opencv-python-headless",)

SETS = ("backlit_360", "bracket_row")
EVERY = 3  # of the parallax pairs, from the first


def run() -> list[Table]:
    stitchers = {"robustcv": ours, "cv2.Stitcher": opencv}
    if all(map(shutil.which, HUGIN_TOOLS)):  # Debian's hugin-tools and enblend
        stitchers["Hugin's assistant"] = hugin
    return [tone_table(stitchers, SETS), parallax_table(stitchers, EVERY)]
