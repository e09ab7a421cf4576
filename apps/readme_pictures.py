"""Make the README's two pictures from the samples in data/.

python -m apps.readme_pictures [FOLDER]
"""

import argparse
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

import robustcv

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "data"
WIDTH = 1400
GAP = 14


def panorama_picture(path: Path) -> None:
    """Write the two photos in a row, above the panorama that they make."""
    photos = [DATA / "left.jpg", DATA / "right.jpg"]
    panorama = robustcv.stitch_images(photos, crop=True)
    left, right = (_resized(robustcv.read_image(photo), (WIDTH - GAP) // 2) for photo in photos)
    row = np.hstack([left, _white(len(left), GAP), right])
    picture = np.vstack([row, _white(GAP, WIDTH), _resized(panorama.image, WIDTH)])
    robustcv.write_image(path, picture, quality=82)


def registration_picture(path: Path) -> None:
    """Write the two scans before and after, in 256 colours for a small file."""
    scans = DATA / "source.ply", DATA / "target.ply"
    view = robustcv.views.view_registration(*scans, robustcv.register_clouds(*scans))
    picture = Image.fromarray(view.image(width=WIDTH)[..., ::-1])
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


def _resized(image: np.ndarray, width: int) -> np.ndarray:
    height = round(image.shape[0] * width / image.shape[1])
    return cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)


def _white(height: int, width: int) -> np.ndarray:
    return np.full((height, width, 3), 255, np.uint8)


def main(words: list[str] | None = None) -> None:
    """Write panorama.jpg and registration.png."""
    parser = argparse.ArgumentParser(description="Make the README's pictures.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "docs" / "images")
    folder = parser.parse_args(words).folder
    folder.mkdir(parents=True, exist_ok=True)
    panorama_picture(folder / "panorama.jpg")
    registration_picture(folder / "registration.png")
    print(f"wrote panorama.jpg and registration.png to {folder}")


if __name__ == "__main__":
    main()
