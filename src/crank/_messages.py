"""Everything that crank says: warnings, log lines and progress."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

import scanpy as sc
from tqdm import tqdm

PACKAGE = Path(__file__).parent
SECONDS_BEFORE_PROGRESS = 2.0


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def info(message: str) -> None:
    """Write a line to scanpy's log, if its verbosity asks for that."""
    if sc.settings.verbosity >= sc.Verbosity.info:
        print(message, file=sc.settings.logfile)


def progress_bar(total: int, *, wanted: bool) -> tqdm:
    """Make a bar that only appears once the work has taken a while."""
    return tqdm(
        total=total,
        desc="crank",
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        delay=SECONDS_BEFORE_PROGRESS,
        leave=False,
        disable=not wanted or sc.settings.verbosity < sc.Verbosity.warning,
    )


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Quote items for a message, without flooding it."""
    quoted = [repr(str(item)) for item in items]
    more = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more if quoted else "none"
