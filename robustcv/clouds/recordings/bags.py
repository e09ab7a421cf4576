"""ROS 1 bags, and ROS 2 recordings in SQLite or MCAP, through the rosbags library."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from robustcv.clouds.recordings.messages import KINDS, read_message
from robustcv.clouds.recordings.recording import Recording, Timed, skipped
from robustcv.errors import InputError
from robustcv.extras import require

log = logging.getLogger(__name__)

SUFFIXES = (".bag", ".db3", ".mcap")


def read_bag(name: Path, parts: Sequence[Path], topic: str | None) -> Recording:
    """Return one topic's sweeps. `parts` are a ROS 2 folder, or the files of one recording."""
    with _opened(name, parts) as reader:
        counts: dict[str, int] = {}
        for connection in _with_sweeps(reader):
            counts[connection.topic] = counts.get(connection.topic, 0) + connection.msgcount
        chosen = _choose(name, counts, topic, sorted(reader.topics))

    def sweeps() -> Iterator[Timed]:
        with _opened(name, parts) as reader:
            yield from _sweeps(reader, chosen, f"{name}, {chosen}")

    files = [file for part in parts for file in (part.iterdir() if part.is_dir() else [part])]
    return Recording(f"{name}, {chosen}", files, counts[chosen], sweeps)


@contextlib.contextmanager
def _opened(name: Path, parts: Sequence[Path]) -> Iterator[Any]:
    highlevel, types = (
        require(f"rosbags.{module}", extra="ros", purpose=f"{name}: reading a ROS recording")
        for module in ("highlevel", "typesys")
    )
    try:  # recordings of ROS 2 Humble and before do not define their messages
        usual = types.get_typestore(types.Stores.ROS2_HUMBLE)
        reader = highlevel.AnyReader(list(parts), default_typestore=usual)
        reader.open()
    except Exception as error:  # a damaged file fails in the library, in SQLite or in a codec
        raise InputError(f"{name}: cannot be read as a ROS recording: {error}") from error
    with contextlib.closing(reader):
        yield reader


def _with_sweeps(reader: Any) -> list[Any]:
    return [
        connection
        for connection in reader.connections
        if connection.msgtype.rpartition("/")[2] in KINDS and connection.msgcount
    ]


def _choose(name: Path, counts: dict[str, int], topic: str | None, every: list[str]) -> str:
    if not counts:
        raise InputError(
            f"{name}: has no {', '.join(KINDS[:-1])} or Livox messages; "
            f"its topics are: {', '.join(every) or 'none'}"
        )
    matching = [t for t in counts if topic is None or t.lstrip("/") == topic.lstrip("/")]
    if len(matching) == 1:
        return matching[0]
    listed = ", ".join(f"{key} ({count:,} sweeps)" for key, count in sorted(counts.items()))
    fault = "has several topics of sweeps" if topic is None else f"has no sweeps on {topic}"
    raise InputError(f"{name}: {fault}; choose with --topic (topic= in Python) from {listed}")


def _sweeps(reader: Any, topic: str, name: str) -> Iterator[Timed]:
    messages = reader.messages([c for c in _with_sweeps(reader) if c.topic == topic])
    number = 0
    while True:
        try:
            connection, received, data = next(messages)
        except StopIteration:
            return
        except Exception as error:
            log.warning("%s: cannot be read beyond %d sweeps: %s", name, number, error)
            return
        try:
            cloud, time = read_message(reader.deserialize(data, connection.msgtype))
        except Exception as error:
            yield skipped(f"{name}: message {number} cannot be read: {error}"), None
        else:
            yield cloud, time or received / 1e9
        number += 1
