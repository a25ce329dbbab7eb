"""The stored form of a result: plain containers and numpy arrays, under a version number.

No internal class, pandas object or scipy matrix goes into a pickle, so all of those may move or
change. A change to any field of a class in _TAGS needs a new VERSION and an entry in _MIGRATIONS.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import scipy.sparse as sp

from .._bound.inference import Bound, Problem, Test
from .._bound.program import Point, Program, Quadratic
from .._errors import InterferenceError
from .._estimation.analysis import Analysis, SimulationNoise
from .._estimation.diagnostics import Diagnostics
from .._estimation.sample import Sample
from .._networks.links import Links
from .._options import Settings, Simulated, Solver
from .._specification.estimand import Estimand
from .fit import Fit, Groupings, Term

VERSION = 1

_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
"""For each earlier version, the function that turns its state into the next version's."""

_TAGS: dict[str, Any] = {
    "analysis": Analysis, "bound": Bound, "diagnostics": Diagnostics, "estimand": Estimand,
    "fit": Fit, "groupings": Groupings, "links": Links, "noise": SimulationNoise, "point": Point,
    "problem": Problem, "program": Program, "quadratic": Quadratic, "sample": Sample,
    "settings": Settings, "simulated": Simulated, "solver": Solver, "term": Term, "test": Test,
}  # fmt: skip
_NAMES = {kind: tag for tag, kind in _TAGS.items()}


def store(fit: Fit, groupings: Groupings) -> dict[str, Any]:
    """The state of a result."""
    seen: dict[int, Any] = {}

    def encode(value: Any) -> Any:
        if type(value) in _NAMES:
            if id(value) not in seen:  # terms share their network, and so should the pickle
                parts = {f.name: encode(getattr(value, f.name)) for f in fields(value)}
                seen[id(value)] = {"tag": _NAMES[type(value)], **parts}
            return seen[id(value)]
        if sp.issparse(value):
            arrays = (value.data, value.indices, value.indptr)
            return {"tag": "csr", "arrays": arrays, "shape": tuple(map(int, value.shape))}
        if isinstance(value, dict):
            return {"tag": "dict", "items": [(key, encode(item)) for key, item in value.items()]}
        return tuple(map(encode, value)) if isinstance(value, tuple) else value

    return {"version": VERSION, "fit": encode(fit), "groupings": encode(groupings)}


def restore(state: dict[str, Any]) -> tuple[Fit, Groupings]:
    """A result's parts, from the state that this or any earlier release stored."""
    if state["version"] > VERSION:
        raise InterferenceError(
            f"This result was stored in format version {state['version']}, and this release reads "
            f"up to {VERSION}. Upgrade agnostic_interference."
        )
    for version in range(state["version"], VERSION):
        state = _MIGRATIONS[version](state)
    return _decode(state["fit"]), _decode(state["groupings"])


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(_decode, value)) if isinstance(value, tuple) else value
    if value["tag"] == "csr":
        return sp.csr_array(value["arrays"], shape=value["shape"])
    if value["tag"] == "dict":
        return {key: _decode(item) for key, item in value["items"]}
    return _TAGS[value["tag"]](**{k: _decode(v) for k, v in value.items() if k != "tag"})
