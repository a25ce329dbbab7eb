"""Solving safely beside other threads, and across a fork.

Pyomo keeps its temporary files and stale flags in globals, so threads take turns in it.
"""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()


@contextmanager
def turn() -> Iterator[float]:
    """Have Pyomo to this thread, with its log off. Yields the seconds that were spent waiting."""
    start = time.monotonic()
    with _lock:
        waited = time.monotonic() - start
        import pyomo.environ  # noqa: F401 (registers the solvers)

        logger = logging.getLogger("pyomo")
        level = logger.level
        logger.setLevel(logging.CRITICAL)  # the result reports what happened
        try:
            yield waited
        finally:
            logger.setLevel(level)


@contextmanager
def streams_untouched() -> Iterator[None]:
    """Within a turn, stop Pyomo from diverting standard output and error to hide a solver's log.

    It diverts them for the whole process, so what other threads print or warn would be lost.
    """
    from pyomo.common import tee
    from pyomo.common.enums import CaptureOutputMode

    mode, tee.OVERRIDE_CAPTURE_OUTPUT = tee.OVERRIDE_CAPTURE_OUTPUT, CaptureOutputMode.DISABLE
    try:
        yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


def _stop_highs_workers() -> None:
    """HiGHS keeps idle threads after a solve. A forked child would wait for them for ever."""
    if highs := getattr(sys.modules.get("highspy"), "Highs", None):
        highs.resetGlobalScheduler(True)  # those of this thread alone; the next solve starts more


def _renew_lock() -> None:
    """A forked child lacks the thread that may have held the lock, and would wait for ever."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_highs_workers, after_in_child=_renew_lock)
