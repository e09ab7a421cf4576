"""Rerun an experiment of the papers, and write its plot and its numbers."""

import argparse
import importlib
import logging
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import robustcv
from apps.benchmarks.__main__ import machine
from robustcv.atomic import check_writable
from robustcv.extras import require

# Each module has two setups, QUICK and FULL, and the named function from a setup to an Outcome.
EXPERIMENTS = {
    "bound": ("bound.run", "sketched IRLS 4.3: cost ratios beside the expected bound"),
    "residuals": ("residuals.run", "5.1: error against time, beside RANSAC"),
    "low-rank": ("low_rank.run", "5.2: low rank beside robust PCA"),
    "when-to-sketch": ("when_to_sketch.run", "5.3: sketch once, or in each iteration"),
    "stitching": ("stitching.run", "6.1: homographies in l2 and l1"),
    "icp": ("icp.run", "6.2: similarity ICP in l2 and l1"),
    "irrlr-iterations": ("irrlr.by_iterations", "IRRLR: error against iterations"),
    "irrlr-outliers": ("irrlr.by_outliers", "IRRLR beside sampled LAD, against the outliers"),
    "irrlr-size": ("irrlr.by_sketch_size", "IRRLR beside sampled LAD, against the sketch size"),
    "columns": ("columns.run", "column subset selection: cost ratio against rank"),
    "subspace": ("subspace.run", "robust subspaces: cost against sample, time against non-zeros"),
}


def main(words: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    arguments = _parse(words)
    try:
        require("matplotlib", extra="plot", purpose="plotting the experiments")
        jobs = [_prepare(name, arguments) for name in arguments.names]
        robustcv.set_threads(1)
        for name, (run, setup, stem) in zip(arguments.names, jobs):
            start, command = time.process_time(), name + " --full" * arguments.full
            outcome = run(setup)
            heading = (
                f"## {name}\n\n`python -m apps.reproduce {command}` took "
                f"{time.process_time() - start:.0f} CPU seconds on one thread. {machine(())}"
            )
            outcome.save(stem, heading)
            print(
                f"{heading}\n\n{outcome.markdown()}\nWrote {stem}.png, .md and .json\n", flush=True
            )
    except (robustcv.InputError, OSError) as error:
        return _fail(error, 2)
    except robustcv.NoSolutionError as error:
        return _fail(error, 1)
    except MemoryError:
        return _fail("out of memory", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    finally:
        robustcv.set_threads(None)
    return 0


def _parse(words: Sequence[str] | None) -> argparse.Namespace:
    listing = "\n".join(f"  {name:18}{summary}" for name, (_, summary) in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        prog="python -m apps.reproduce",
        description=__doc__,
        epilog=f"experiments:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="+", metavar="NAME", choices=[*EXPERIMENTS, "all"], help="see below, or all")
    add("--full", action="store_true", help="use the paper's sizes; takes minutes")
    add("--patience", type=float, default=1, metavar="F", help="multiply the time limits by F")
    add("--trials", type=int, metavar="N", help="repeat N times, where an experiment repeats")
    add("--matrix", type=Path, metavar="FILE", help="for columns: text, .npy, .npz, .mat or .mtx")
    add("-o", "--output", type=Path, default=Path("out"), metavar="FOLDER", help="default: out")
    arguments = parser.parse_intermixed_args(words)
    arguments.names = list(EXPERIMENTS if "all" in arguments.names else arguments.names)
    if arguments.matrix and "columns" not in arguments.names:
        parser.error("--matrix is for the experiment columns")
    if not arguments.patience > 0 or (arguments.trials is not None and arguments.trials < 1):
        parser.error("--patience and --trials must be above 0")
    return arguments


def _prepare(name: str, arguments: argparse.Namespace) -> tuple[Any, Any, Path]:
    """Return an experiment's function, its setup and its files' stem, having checked them all."""
    from apps.reproduce.outcome import SUFFIXES

    home, function = EXPERIMENTS[name][0].split(".")
    module = importlib.import_module(f"apps.reproduce.{home}")
    setup, inputs = module.FULL if arguments.full else module.QUICK, []
    if hasattr(setup, "seconds"):
        setup = replace(setup, seconds=setup.seconds * arguments.patience)
    if hasattr(setup, "trials") and arguments.trials:
        setup = replace(setup, trials=arguments.trials)
    if name == "columns" and arguments.matrix:
        setup, inputs = module.with_file(setup, arguments.matrix), [arguments.matrix]
    stem = arguments.output / (name + "-matrix" * len(inputs) + "-full" * arguments.full)
    if arguments.output.exists() and not arguments.output.is_dir():
        raise robustcv.InputError(f"{arguments.output}: is a file; give a folder to write into")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for suffix in SUFFIXES:
        check_writable(stem.with_suffix(suffix), inputs=inputs)
    return getattr(module, function), setup, stem


def _fail(reason: object, code: int) -> int:
    print(f"error: {reason}", file=sys.stderr)
    return code


if __name__ == "__main__":
    progress = logging.getLogger("apps.reproduce")
    progress.addHandler(logging.StreamHandler())
    progress.setLevel(logging.INFO)
    sys.exit(main())
