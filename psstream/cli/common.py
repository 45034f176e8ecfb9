"""Options and terminal output that several commands share."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from psstream.arrays.cfl import find_cfl, pair_of
from psstream.arrays.opening import open_scan
from psstream.mrd import Recording
from psstream.mrd.atomic import Outputs
from psstream.mrd.reading import is_cut_off
from psstream.pipeline import Setting, find_chains

_PREFIX = "PSSTREAM_"
_SECONDS_BETWEEN_LINES = 10
_OUTPUT_OPTIONS = ("output", "plot")


class _ListSettings(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, *_: object) -> None:
        for setting in find_chains(getattr(namespace, "chain", ())).default.declared.values():
            default = "auto" if setting.default is None else str(setting.default).lower()
            allowed = ", ".join(setting.choices)
            if setting.minimum is not None and setting.maximum is not None:
                allowed = f"{setting.minimum:g} to {setting.maximum:g}"
            print(f"{setting.name}={default}" + (f"  ({allowed})" if allowed else ""))
            print(f"    {setting.help}")
        parser.exit()


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form name=value")
    return name.strip(), value


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Add --set, --chain and --list-settings."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="a reconstruction setting, such as rank=16; may be repeated",
    )
    parser.add_argument(
        "--chain",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="a chain file (TOML), offered under its file name; the first one becomes the default chain",
    )
    parser.add_argument(
        "--list-settings", action=_ListSettings, nargs=0, help="describe the settings and exit"
    )


def overrides(arguments: argparse.Namespace) -> dict[str, str]:
    """Gather the settings of the environment and, stronger, of --set."""
    variables = {name for name in os.environ if name.startswith(_PREFIX)}
    from_variables = {}
    # Only the chain knows which variables are settings, and loading it is too slow to do for nothing.
    if variables:
        for name in find_chains(getattr(arguments, "chain", ())).default.declared:
            if _PREFIX + name.upper() in variables:
                from_variables[name] = os.environ[_PREFIX + name.upper()]
    return from_variables | dict(arguments.set)


def from_environment(parser: argparse.ArgumentParser) -> None:
    """Make PSSTREAM_SOME_OPTION the default of each --some-option; lists are comma-separated."""
    for action in parser._actions:
        options = [option for option in action.option_strings if option.startswith("--")]
        if not options or options[0] in ("--help", "--set", "--list-settings"):
            continue
        variable = _PREFIX + options[0][2:].replace("-", "_").upper()
        text = os.environ.get(variable)
        if not text:
            continue
        convert = action.type if callable(action.type) else str
        try:
            if action.nargs == 0:
                action.default = Setting("flag", bool, False, "").parse(text)
            elif isinstance(action.default, list) or isinstance(action, argparse._AppendAction):
                action.default = [convert(part.strip()) for part in text.split(",")]
            else:
                action.default = convert(text)
                if action.choices and action.default not in action.choices:
                    raise ValueError("use one of " + ", ".join(map(str, action.choices)))
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise ValueError(f"{variable} is not a valid {options[0]}: {error}") from None


def add_output(
    parser: argparse.ArgumentParser, help: str = "the file to write", required: bool = True
) -> None:
    """Add -o and --force."""
    parser.add_argument("-o", "--output", type=Path, required=required, metavar="OUT", help=help)
    parser.add_argument("--force", action="store_true", help="replace OUT if it exists")


def add_source(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how to read raw data."""
    add = parser.add_argument_group("reading raw data").add_argument
    add("--group", help="the HDF5 group to read, if the file has several")
    add("--trajectory", type=Path, metavar="FILE", help="the trajectory of .cfl k-space, as from `bart traj`")
    add("--frame-ms", type=float, metavar="MS", help="the time between the frames of .cfl k-space")


def add_sequence_dir(parser: argparse.ArgumentParser) -> None:
    """Add --sequence-dir."""
    parser.add_argument(
        "--sequence-dir",
        type=_folder,
        metavar="DIR",
        help="Pulseq files to read scans by, matched by the header's hash or the setting sequence",
    )


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text).absolute()


def matrix_size(text: str) -> tuple[int, int]:
    """Read rows and columns, given as one number or as two."""
    sizes = text.lower().split("x")
    if len(sizes) > 2 or not all(size.isdigit() for size in sizes):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 150 or 144x192")
    return int(sizes[0]), int(sizes[-1])


def open_source(path: Path, arguments: argparse.Namespace) -> AbstractContextManager[Recording]:
    """Open raw data by the options of `add_source`."""
    return open_scan(path, arguments.group, arguments.trajectory, arguments.frame_ms, warn)


def inputs_of(arguments: argparse.Namespace) -> list[Path]:
    """List every file that a command line names for reading, with both halves of a BART array."""
    inputs: list[Path] = []
    for name, value in vars(arguments).items():
        for path in value if isinstance(value, list) else [value]:
            if isinstance(path, Path) and name not in _OUTPUT_OPTIONS:
                data = find_cfl(path.absolute())
                inputs += pair_of(data) if data else [path.absolute()]
    return inputs


def outputs_for(arguments: argparse.Namespace) -> Outputs:
    """Give the writer for a command with the options of `add_output`."""
    return Outputs(arguments.force, inputs_of(arguments), lambda: is_cut_off(vars(arguments).get("file")))


def warn(text: str) -> None:
    """Print a warning."""
    print(f"psstream: warning: {text}", file=sys.stderr)


def add_workers(parser: argparse.ArgumentParser) -> None:
    """Add --workers and --scheduler."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one for each core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers instead")


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int | None], None]]:
    """Give `update(done, total)`, which draws a bar on a terminal, and elsewhere writes a rare line."""
    if not sys.stderr.isatty():
        due = time.monotonic() + _SECONDS_BETWEEN_LINES / 5

        def write_line(done: int, total: int | None) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                print(f"{description}: {done}" + (f" of {total}" if total else ""), file=sys.stderr)

        yield write_line
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
