"""Kernels that turn the distance between two units into the weight of their link."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._errors import OptionError, check_choice, is_number, show

# Functions of z = distance / bandwidth, with libpysal's names and constants.
_COMPACT: dict[str, Callable[[Array], Array]] = {
    "triangular": lambda z: 1 - z,
    "parabolic": lambda z: 3 / 4 * (1 - z**2),
    "bisquare": lambda z: 15 / 16 * (1 - z**2) ** 2,
    "cosine": lambda z: np.pi / 4 * np.sin(np.pi / 2 * (1 - z)),  # as a sine, exactly 0 at z = 1
    "boxcar": lambda z: 1.0 * (z < 1),
    "uniform": lambda z: np.full(len(z), 1 / 2),
}
_COMPACT |= {
    "quadratic": _COMPACT["parabolic"],
    "quartic": _COMPACT["bisquare"],
    "discrete": _COMPACT["boxcar"],
}
_UNBOUNDED: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda z: np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi),
    "exponential": lambda z: np.exp(-z),
}


@dataclass(frozen=True)
class Decay:
    """A kernel, by name or as a function, with its bandwidth."""

    kernel: Any
    bandwidth: Any

    @classmethod
    def of(cls, kernel: Any, bandwidth: Any) -> Decay | None:
        """Check the user's options. None if they ask for no kernel."""
        if kernel is None:
            if bandwidth is not None:
                raise OptionError("bandwidth= needs a kernel, as in kernel='triangular'.")
            return None
        if bandwidth is not None and not (is_number(bandwidth) and 0 < bandwidth < np.inf):
            raise OptionError(f"bandwidth must be a positive number, not {show(bandwidth)}.")
        if callable(kernel):
            _check_arguments(kernel, bandwidth)
        else:
            check_choice("kernel", kernel, [*_COMPACT, *_UNBOUNDED, "identity"])
            if bandwidth is None and kernel != "identity":
                raise OptionError(f"The {kernel} kernel needs bandwidth=, which is a distance.")
        return cls(kernel, None if bandwidth is None else float(bandwidth))

    @property
    def reach(self) -> float:
        """The distance beyond which every weight is 0."""
        return (
            self.bandwidth if isinstance(self.kernel, str) and self.kernel in _COMPACT else np.inf
        )

    @property
    def description(self) -> str:
        """Words that can follow "weighted by"."""
        width = "" if self.bandwidth is None else f" with bandwidth {self.bandwidth:g}"
        if callable(self.kernel):
            return f"a function of distance{width}"
        if self.kernel == "identity":
            return "distance"
        return f"{'an' if self.kernel == 'exponential' else 'a'} {self.kernel} kernel{width}"

    def weights(self, distance: Array) -> Array:
        """The weight at each distance."""
        if callable(self.kernel):
            with np.errstate(all="ignore"):  # a dose names the links whose weight is infinite
                return self._called(distance)
        if self.kernel == "identity":
            return distance
        z = distance / self.bandwidth
        if self.kernel in _UNBOUNDED:
            return _UNBOUNDED[self.kernel](z)
        z[np.abs(z - 1) <= 1e-9] = 1  # so that rounding does not decide who is at the edge
        return np.where(z <= 1, _COMPACT[self.kernel](z), 0.0)

    def _called(self, distance: Array) -> Array:
        rest = () if self.bandwidth is None else (self.bandwidth,)
        try:
            found = self.kernel(distance.copy(), *rest)
        except (TypeError, ValueError):
            found = None
        if np.ndim(found) == 0:  # it takes one distance at a time
            found = [self.kernel(one, *rest) for one in distance]
        try:
            return np.array(found, dtype=float).reshape(len(distance))
        except (TypeError, ValueError):
            raise OptionError("The kernel must return one number for each distance.") from None


def _check_arguments(kernel: Callable[..., Any], bandwidth: Any) -> None:
    try:
        inspect.signature(kernel).bind(*[1.0] * (1 if bandwidth is None else 2))
    except ValueError:  # a built-in function may not say what it takes
        return
    except TypeError:
        raise OptionError(
            "A function is called as kernel(distance), or as kernel(distance, bandwidth) if you "
            f"give bandwidth=. {'Give' if bandwidth is None else 'Leave out'} bandwidth=, or "
            "change the function."
        ) from None
