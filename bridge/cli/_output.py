"""Where a command's records go, and in what format."""

from __future__ import annotations

import argparse
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from bridge.cli import _interrupts
from bridge.cli._reader import warn
from bridge.errors import InputError

if TYPE_CHECKING:
    from bridge.cli._formats import Sink

_FORMAT_OF_SUFFIX = {".csv": "csv", ".parquet": "parquet", ".parq": "parquet", ".pq": "parquet"}
_NEVER_WRITTEN = {".tsv", ".xls", ".xlsx", ".ods", ".avro", ".arrow", ".feather", ".orc", ".pcap", ".h5", ".db", ".xml"}
_COMPRESSED = {".gz", ".zst", ".bz2", ".xz", ".lz4", ".zip"}


class _ChosenFormat(argparse.Action):
    """`--format json` must be told from the default, since it overrules a file's name."""

    def __call__(self, parser: Any, arguments: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        arguments.format, arguments.is_format_chosen = value, True


def add_arguments(parser: argparse.ArgumentParser, *, to_files: bool = False) -> None:
    """A command that writes `to_files` adds its own `--output`, and calls `settle_format`."""
    formats, default = ["json", "csv", "table"], "default: json, one record a line"
    if to_files:
        formats, default = [*formats, "parquet"], "default: what the name of --output says, or else json lines"
    parser.add_argument("--format", choices=formats, default="json", action=_ChosenFormat, help=default)
    parser.add_argument("--wide", action="store_true", help="give a table every column, however narrow the terminal")
    parser.set_defaults(is_format_chosen=False)


def settle_format(arguments: argparse.Namespace) -> None:
    if arguments.output and not arguments.is_format_chosen:
        suffix = Path(arguments.output).suffix.lower()
        if suffix in _COMPRESSED:
            raise InputError(
                f"--output {arguments.output}: nothing is compressed here; pipe the output to a compressor"
            )
        if suffix in _NEVER_WRITTEN:
            raise InputError(f"--output {arguments.output}: name a .jsonl, .csv or .parquet file, or give --format")
        arguments.format = _FORMAT_OF_SUFFIX.get(suffix, "json")
    if arguments.format == "parquet" and not arguments.output:
        raise InputError("--format parquet needs --output")


def table_width(arguments: argparse.Namespace) -> int | None:
    """`COLUMNS`, or else the terminal's. None for a file or a pipe, which gets every column."""
    if arguments.wide or vars(arguments).get("output"):
        return None
    unknown_width = 80 if sys.stdout.isatty() else 0
    return shutil.get_terminal_size(fallback=(unknown_width, 0)).columns or None


def sink(
    arguments: argparse.Namespace, out: BinaryIO, topics: list[tuple[str, str]], prefix: str, suffix: str = ""
) -> Sink:
    from bridge.cli._formats import Csv, JsonLines, Table

    if arguments.format == "csv":
        return Csv(out, topics, prefix, suffix)
    return Table(out, topics, table_width(arguments)) if arguments.format == "table" else JsonLines(out, prefix, suffix)


@contextmanager
def writing(path: str | Path, *, is_endless: bool = False) -> Iterator[None]:
    """Says in the command's own words why the file was not written."""
    from bridge.client.history.drafts import is_stream

    if not is_endless:
        _interrupts.raise_on_stop_signals()  # Or SIGTERM would leave the draft behind.
    try:
        yield
    except (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    except KeyboardInterrupt:
        if is_endless and not is_stream(path):
            warn(f"interrupted, so {path} has only the records up to now")
        elif Path(path).is_dir() or not is_stream(path):
            warn(f"interrupted, so {path} {'is left as it was' if Path(path).exists() else 'was not written'}")
        raise


@contextmanager
def opened(path: str | None, *, is_endless: bool = False) -> Iterator[BinaryIO]:
    """The file, or else standard output. A file appears when it is whole, but an endless one grows in place."""
    from bridge.client.history.drafts import replacing

    if not path:
        yield sys.stdout.buffer
        return
    with (
        writing(path, is_endless=is_endless),
        nullcontext(Path(path)) if is_endless else replacing(path) as draft,
        open(draft, "wb") as out,
    ):
        yield out
