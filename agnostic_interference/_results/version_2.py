"""Format version 2, written by release 0.2.0. It lacks only what later fits measure."""

from __future__ import annotations

from typing import Any


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """The same result in version 3. What is filled in leaves its numbers as they were."""
    return state | {"version": 3, "rows": [_row(row) for row in state["rows"]]}


def _row(row: dict[str, Any]) -> dict[str, Any]:
    if "method" not in row:
        return row
    row = row | {"unit_leverage": 0.0, "check_record": None}
    if "covariate_names" in row:
        row |= {"covariate_propensities": False, "covariate_risks_bias": False}
    if row["method"] == "score":
        record = row["method_record"]
        row["method_record"] = record | {"null": (*record["null"], None)}
    return row
