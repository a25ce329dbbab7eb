"""A progress bar that appears only once the work has proved slow."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ._errors import OptionError, show

DELAY = 2.0
"""Seconds of work before the bar shows."""


@dataclass
class Progress:
    """What the bar displays. The work writes it; the bar's thread reads it."""

    total: int
    done: int = 0
    stage: str = ""


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


def report(stage: str) -> None:
    """Name the present stage on the bar, if there is one."""
    if (progress := _current.get()) is not None:
        progress.stage = stage


@contextmanager
def progress_bar(
    mode: bool | str, total: int, unit: str, *, stages: bool = True
) -> Iterator[Progress]:
    """Track work. A thread draws the bar, so it also moves while a solver holds the caller."""
    if mode not in (True, False, "auto"):
        raise OptionError(f"progress must be 'auto', True or False, not {show(mode)}.")
    progress, finished = Progress(total), threading.Event()
    delay = DELAY if mode == "auto" else 0.0
    with ExitStack() as stack:
        if mode:
            thread = threading.Thread(
                target=_draw, args=(progress, unit, delay, finished, sys.stderr), daemon=True
            )
            thread.start()
            stack.callback(thread.join)
            stack.callback(finished.set)
        stack.callback(_current.reset, _current.set(progress if stages else None))
        yield progress


def _draw(
    progress: Progress, unit: str, delay: float, finished: threading.Event, stream: Any
) -> None:
    start = time.time()
    if stream is None or (delay and finished.wait(delay)):
        return
    # Without ipywidgets, tqdm.auto warns in a notebook before it falls back to text.
    tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
    watched = "ipykernel" in sys.modules or stream.isatty()
    with tqdm(total=progress.total, unit=unit, file=stream, leave=False, smoothing=0) as bar:
        bar.start_t = start
        while True:
            bar.n = progress.done
            bar.set_description_str(progress.stage)
            if finished.wait(0.5 if watched else 10):  # a log file needs few lines
                bar.n = progress.done  # a widget closed short of its total stays, in red
                return
