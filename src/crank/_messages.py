"""Everything that crank says: warnings, log lines and progress."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parent
SECONDS_BEFORE_PROGRESS = 2.0
WARNING, INFO = 1, 2
#: Whether messages are for a user of the command, who knows the arguments as flags.
ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def argument(name: str, *, python: str | None = None) -> str:
    """Name an argument as its user would type it."""
    return f"--{name.replace('_', '-')}" if ON_COMMAND_LINE.get() else f"`{python or name}`"


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def warn_unused(reason: str, **given: bool) -> None:
    """Warn about those arguments that were given, since they have no effect for this reason."""
    for name in filter(given.get, given):
        warn(f"{argument(name)} has no effect {reason}. Leave it out.")


def info(message: str) -> None:
    """Write a line to scanpy's log, if its verbosity asks for that."""
    if _verbosity() >= INFO:
        print(message, file=sys.modules["scanpy"].settings.logfile)


def notice(message: str) -> None:
    """Write a finding that the user must not miss to scanpy's log, unless that is silenced."""
    if _verbosity() >= WARNING:
        has_scanpy = "scanpy" in sys.modules and not ON_COMMAND_LINE.get()
        log = sys.modules["scanpy"].settings.logfile if has_scanpy else sys.stderr
        print(f"crank: {message}", file=log)


@contextmanager
def progress(total: int, *, wanted: bool) -> Iterator[Callable[[int], Any]]:
    """Give a function that advances a bar, which only appears once the work has taken a while."""
    if not wanted or _verbosity() < WARNING:
        yield int
        return
    from tqdm import tqdm

    layout = "crank: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, bar_format=layout, delay=SECONDS_BEFORE_PROGRESS, leave=False) as bar:
        yield bar.update


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Quote items for a message, without flooding it."""
    items = list(items)
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(repr(str(item)) for item in items[:limit]) + more if items else "none"


def _verbosity() -> int:
    # Without scanpy imported, nobody can have changed its default.
    return sys.modules["scanpy"].settings.verbosity if "scanpy" in sys.modules else WARNING
