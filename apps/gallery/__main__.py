"""Make the gallery's pictures: ``python -m apps.gallery [NAME ...] [--folder FOLDER]``."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

import robustcv
from apps.gallery import photos, scans

ROOT = Path(__file__).resolve().parents[2]
PICTURES: dict[str, Callable[[], np.ndarray]] = {
    "panorama.jpg": photos.pair,
    "circle.jpg": photos.circle,
    "parallax.jpg": photos.parallax,
    "tiles.jpg": photos.tiles,
    "registration.png": scans.pair,
    "cad.png": scans.on_model,
    "path.png": scans.path,
}


def save(path: Path, image: np.ndarray) -> None:
    """Write a small file: a PNG gets 256 colours."""
    if path.suffix == ".jpg":
        robustcv.write_image(path, image, quality=82)
        return
    picture = Image.fromarray(image[..., ::-1])
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


def main(words: list[str] | None = None) -> None:
    files = {Path(file).stem: file for file in PICTURES}
    parser = argparse.ArgumentParser(prog="python -m apps.gallery", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(files)} (default: all)")
    parser.add_argument("--folder", type=Path, default=ROOT / "docs" / "images")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.names) - set(files):
        parser.error(f"no picture is named {', '.join(sorted(unknown))}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or files:
        save(arguments.folder / files[name], PICTURES[files[name]]())
        print(arguments.folder / files[name])


if __name__ == "__main__":
    main()
