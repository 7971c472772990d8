"""Warnings, log lines and progress, and how numbers and lists are written in them."""

import inspect
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from numbers import Integral
from pathlib import Path
from threading import Event, RLock, Thread
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
PACKAGE = Path(__file__).parent
SECONDS_BEFORE_PROGRESS = 2.0
SECONDS_BETWEEN_UPDATES = 0.25
#: Whether messages are for a user of the command, who knows the arguments as flags.
ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
IS_SILENT = ContextVar("is_silent", default=False)
#: pandas swaps the process's warning filters as it works, and two threads can leave them swapped.
#: So calls take turns. Each uses all cores by itself.
TURN = RLock()
LOGGER = logging.getLogger("crank")

MAX_UNION_LENGTH = 18
#: What tables and other languages write for a missing value. "None" is a common control.
NO_VALUE = ("", "nan", "NaN", "NA", "N/A", "n/a", "<NA>", "#N/A")


class ScanpysLog(logging.Handler):
    """Writes where scanpy's log goes, as far as scanpy's verbosity or the logger's level asks."""

    def emit(self, record: logging.LogRecord) -> None:
        """Write one line."""
        if record.levelno >= (LOGGER.level or _scanpys_level()):
            has_scanpy = "scanpy" in sys.modules and not ON_COMMAND_LINE.get()
            log = sys.modules["scanpy"].settings.logfile if has_scanpy else sys.stderr
            print("crank: " * (record.levelno > logging.INFO) + record.getMessage(), file=log)


LOGGER.addHandler(ScanpysLog())


def step(name: str, total: int = 0) -> Callable[[int], None]:
    """Begin the next step of a call. Give a function that advances it towards its `total`."""
    call = CALL.get() or Call()
    call.n_steps, call.step, call.done, call.total = call.n_steps + 1, name, 0, total

    def advance(amount: int) -> None:
        call.done += amount

    return advance


@dataclass
class Call:
    """How far a call of a public function has got, and what it has warned of."""

    n_steps: int = 1
    step: str = "reading the input"
    done: int = 0
    total: int = 0
    said: list[str] = field(default_factory=list)
    #: What is slow to work out, and cannot change during the call.
    known: dict[object, Any] = field(default_factory=dict)
    #: What has to be removed when the call ends.
    cleanup: ExitStack = field(default_factory=ExitStack)
    is_over: Event = field(default_factory=Event)

    def __str__(self) -> str:
        share = f", {min(self.done / self.total, 1):.0%}" if self.total else ""
        return f"crank: step {self.n_steps}, {self.step}{share}"


CALL: ContextVar[Call | None] = ContextVar("call", default=None)


def argument(name: str, *, python: str | None = None) -> str:
    """Name an argument as its user would type it."""
    return f"--{name.replace('_', '-')}" if ON_COMMAND_LINE.get() else f"`{python or name}`"


def warn(message: str) -> None:
    """Warn once in a call, pointing at the user's own line."""
    said = (CALL.get() or Call()).said
    if message in said or IS_SILENT.get():
        return
    said.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def warn_unused(reason: str, **given: bool) -> None:
    """Warn about those arguments that were given, since they have no effect for this reason."""
    for name in filter(given.get, given):
        warn(f"{argument(name)} has no effect {reason}. Leave it out.")


def info(message: str) -> None:
    """Log what a call did."""
    _log(logging.INFO, message)


def notice(message: str) -> None:
    """Log a finding that the user must not miss, once in a call."""
    said = (CALL.get() or Call()).said
    if message not in said and not IS_SILENT.get():
        said.append(message)
        _log(logging.WARNING, message)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop crank's own warnings, in this thread only. `catch_warnings` would act on all threads."""
    token = IS_SILENT.set(True)
    try:
        yield
    finally:
        IS_SILENT.reset(token)


def narrated(function: Callable[P, R]) -> Callable[P, R]:
    """Let a function show its steps after a while, remember its warnings, and keep to `n_jobs`."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        call = Call()
        display = Thread(target=_show_steps, args=[call], daemon=True)
        token = CALL.set(call)
        if _scanpys_level() <= logging.WARNING and _is_watched():
            display.start()
        try:
            with TURN, call.cleanup:
                if isinstance(n_jobs := kwargs.get("n_jobs"), Integral) and int(n_jobs) > 0:
                    from crank._compute import limited_threads  # the command starts without NumPy

                    call.cleanup.enter_context(limited_threads(int(n_jobs)))
                return function(*args, **kwargs)
        finally:
            CALL.reset(token)
            call.is_over.set()
            if display.is_alive():
                display.join()

    return wrapper


def said_so_far() -> list[str]:
    """List what this call has warned of."""
    return list(dict.fromkeys((CALL.get() or Call()).said))


def _show_steps(call: Call) -> None:
    if call.is_over.wait(SECONDS_BEFORE_PROGRESS):
        return
    from tqdm import tqdm

    with tqdm(desc=str(call), bar_format="{desc}", leave=False) as line:
        while not call.is_over.wait(SECONDS_BETWEEN_UPDATES):
            line.set_description_str(str(call))


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Quote items for a message, without flooding it."""
    items = list(items)
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(repr(str(item)) for item in items[:limit]) + more if items else "none"


def _log(level: int, message: str) -> None:
    # Unless the logger has a level of its own, scanpy's verbosity can ask for more than the root.
    if LOGGER.isEnabledFor(level) or (not LOGGER.level and level >= _scanpys_level()):
        LOGGER.handle(LOGGER.makeRecord(LOGGER.name, level, "", 0, message, (), None))


def _scanpys_level() -> int:
    # Without scanpy imported, nobody can have changed its default.
    verbosity = sys.modules["scanpy"].settings.verbosity if "scanpy" in sys.modules else 1
    return (logging.ERROR, logging.WARNING, logging.INFO)[min(verbosity, 2)]


def _is_watched() -> bool:
    """Tell whether a person sees the output, in a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def percent(share: float) -> str:
    """Write a share, never rounding it to nothing or to all."""
    rounded = f"{share:.0%}"
    return (
        {"0%": "under 1%", "100%": "over 99%"}.get(rounded, rounded) if 0 < share < 1 else rounded
    )


def number(value: float) -> str:
    """Write a measure with about three digits."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def count(n: int, noun: str) -> str:
    """Write a number of things."""
    return f"{n:,} {noun}" if n == 1 else f"{n:,} {noun}s"


def and_list(words: Iterable[str]) -> str:
    """Write "a, b and c"."""
    *others, last = list(words) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def shortened(label: str) -> str:
    """Leave out the later parts of a long union. A name that merely has a plus stays whole."""
    plus = " + " if " + " in label else "+"
    first, *parts = label.split(plus)
    if plus == "+" and not all(re.fullmatch(r"\d+[a-z]*", part) for part in (first, *parts)):
        return label
    while parts and len(label) > MAX_UNION_LENGTH:
        label = plus.join([first, *(parts := parts[:-1]), "…"])
    return label
