"""Size limits, checked before the work that they guard begins."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from ._errors import OptionError, TooLargeError, is_number, nearest, show

_limits = {"overlaps": 6e7, "tables": 1e7, "operations": 3e9, "dense": 5e3}


def set_limits(**limits: float) -> AbstractContextManager[None]:
    """Change the size limits above which work is refused.

    The change holds from now on. Used in a ``with`` statement, it ends with the block.

    Parameters
    ----------
    overlaps : float, default 6e7
        How often two units may rest on the same treatment, counted over all pairs.
    tables : float, default 1e7
        Distinct pair tables.
    operations : float, default 3e9
        Elementary steps of one exact or simulated computation.
    dense : float, default 5000
        Side of the largest dense matrix: the units under simulated moments, or in one
        connected component of an EATE kernel.

    Returns
    -------
    context manager
        Restores the previous limits on exit.

    Examples
    --------
    >>> from agnostic_interference import set_limits
    >>> with set_limits(overlaps=2e8):
    ...     pass  # fit the large model here
    """
    for name, value in limits.items():
        if name not in _limits:
            raise OptionError(f"There is no limit called {name!r}. {nearest(name, _limits)}")
        if not (is_number(value) and value > 0):
            raise OptionError(f"The limit {name} must be a positive number, not {show(value)}.")
    previous = current_limits()
    _limits.update(limits)

    @contextmanager
    def restoring() -> Iterator[None]:
        try:
            yield
        finally:
            _limits.update(previous)

    return restoring()


def current_limits() -> dict[str, float]:
    """The limits in force."""
    return dict(_limits)


def within_limit(name: str, needed: float) -> bool:
    """Whether `needed` is allowed."""
    return needed <= _limits[name]


def check_limit(name: str, needed: float, cause: str, remedy: str) -> None:
    """Refuse work that needs more than a limit allows."""
    if not within_limit(name, needed):
        raise TooLargeError(
            f"{cause}. That needs about {needed:,.0f} against the limit "
            f"{name}={_limits[name]:,.0f}. {remedy}, or, given the memory and the time, raise "
            f"the limit with set_limits({name}={1.1 * needed:.2g})."
        )


@contextmanager
def memory_guard() -> Iterator[None]:
    """Explain running out of memory within the limits, as happens on a small machine."""
    try:
        yield
    except MemoryError:
        raise TooLargeError(
            "The work is within the size limits, but this process ran out of memory. Analyse a "
            "subset or use smaller neighbourhoods. Lower limits (set_limits) refuse it sooner."
        ) from None
