"""Run benchmarks, print their tables, and with --write put them in docs/benchmarks.md."""

import argparse
import contextlib
import importlib
import os
import platform
import re
from importlib import metadata
from pathlib import Path

from apps.benchmarks.harness import ROOT

# Each is a module here with run() -> list[Table], and PEERS, the packages it measures against.
BENCHMARKS = {
    "solver": "Solver",
    "linear_programs": "Exact solvers",
    "matching": "Matching",
    "homography": "Homographies",
    "stitching": "Stitching",
    "stitching_quality": "Panorama quality",
    "stitching_hugin": "Panoramas beside Hugin",
    "registration": "Registration",
    "rooms": "Rooms",
    "multiway": "Many scans",
    "odometry": "Odometry",
    "reading": "Reading clouds",
    "matrices": "Matrices",
    "scale": "Beyond memory",
}
PAGE = ROOT / "docs" / "benchmarks.md"


def machine(peers: tuple[str, ...]) -> str:
    """Describe the hardware and the versions in use."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        processor = names[0] if names else processor
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "numba", *peers))
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"Measured on {processor}, {os.cpu_count()} cores, {system}, {packages}."


def write_section(title: str, section: str) -> None:
    """Replace one section of the page, keeping the others and their order."""
    opening, *parts = re.split(r"^(?=## )", PAGE.read_text("utf-8"), flags=re.MULTILINE)
    sections = {part.splitlines()[0][3:]: part for part in parts} | {title: section}
    ordered = [sections[name] for name in BENCHMARKS.values() if name in sections]
    PAGE.write_text("\n\n".join(part.strip() for part in [opening, *ordered]) + "\n", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m apps.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    for name in arguments.names or BENCHMARKS:
        module = importlib.import_module(f"apps.benchmarks.{name}")
        tables = "\n".join(table.markdown() for table in module.run())
        section = (
            f"## {BENCHMARKS[name]}\n\n`python -m apps.benchmarks {name}`. "
            f"{machine(module.PEERS)}\n\n{tables}"
        )
        print(section, flush=True)
        if arguments.write:
            write_section(BENCHMARKS[name], section)


if __name__ == "__main__":
    main()
