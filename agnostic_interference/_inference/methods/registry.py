"""The inference methods, by `cov_type`."""

from __future__ import annotations

from typing import Any

from ..._errors import OptionError, check_choice
from .choi import Choi
from .dose_score import DoseScore
from .protocol import Inference
from .residual import Residual
from .score import Score

_ALL: list[type[Inference]] = [
    Choi,
    Residual,
    Score,
]
METHODS = {method.label: method for method in _ALL}

_SANDWICHES = ("nonrobust", "robust", "cluster", "clustered", "hac", "hetero", "iid", "unadjusted")


def check_method(cov_type: Any, adjusted: bool) -> None:
    """Refuse an unknown method, and one that cannot use the covariates that were given."""
    if isinstance(cov_type, str) and cov_type.casefold().startswith((*_SANDWICHES, "hc", "crv")):
        raise OptionError(
            f"cov_type={cov_type!r} is for regressions. Here the variance comes from the design: "
            "state clusters there, as in Clustered('village'). Choose from "
            f"{', '.join(map(repr, ['auto', *METHODS]))}."
        )
    check_choice("cov_type", cov_type, ["auto", *METHODS])
    if adjusted and cov_type != "auto" and not METHODS[cov_type].adjusts:
        raise OptionError(
            f"cov_type={cov_type!r} cannot use covariates: that variance has no adjusted form. "
            f"Use cov_type={Score.label!r}, or leave out covariates=."
        )


def choose_method(
    cov_type: str, binary: bool, adjusted: bool, recentred: bool = False
) -> type[Inference]:
    """The method of one analysis. "auto" is the paper's wherever the paper has one.

    Doses and ranks, which are `recentred`, have a score bound of their own.
    """
    if recentred:
        if cov_type not in ("auto", DoseScore.label):
            raise OptionError(
                f"cov_type={cov_type!r} is for a yes/no outcome in two arms, so it cannot take a "
                f"dose or ranks. Leave cov_type out, or use {DoseScore.label!r}."
            )
        return DoseScore
    if cov_type != "auto":
        return METHODS[cov_type]
    return Choi if binary and not adjusted else Score
