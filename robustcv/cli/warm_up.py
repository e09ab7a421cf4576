"""``robustcv warm-up``"""

import argparse
import logging

from robustcv.cli.messages import progress_bar
from robustcv.warming import warm_up

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes only the flags that every command has."""


def run(arguments: argparse.Namespace) -> None:
    with progress_bar() as progress:
        warm_up(progress=progress)
    log.info("every kernel is ready")
