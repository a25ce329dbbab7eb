"""What the names of columns say of their roles."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

_SOURCE = {"source", "src", "from", "ego", "focal", "sender", "origin", "nominator", "respondent"}
_TARGET = (
    {"target", "tgt", "dst", "dest", "destination", "to", "alter", "receiver", "recipient"}
    | {"nominee", "nominated", "friend", "friends", "neighbor", "neighbour", "peer", "contact"}
)  # fmt: skip
_OWN = {"id", "hhid", "pid", "uid", "unit", "own", "self"}
_ORDINALS = [("1", "2"), ("i", "j"), ("a", "b"), ("u", "v")]
_LATITUDE = re.compile(r"(?:gps|geo|decimal)?(?:lat|latitude?|latitudine|breitengrad)(?:dd|deg)?")
_LONGITUDE = re.compile(r"(?:gps|geo|decimal)?(?:lon|lng|long|longitude?|longitudine)(?:dd|deg)?")


def words(name: Any) -> list[str]:
    """A name's words and numbers in lower case: friendID_2 as friend, id, 2."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", str(name)))
    return re.findall(r"[a-z]+|[0-9]+", text.lower())


def end(name: Any) -> int | None:
    """The end of an edge that a name plainly says: 0 for the source, 1 for the target."""
    stems = {stem for word in words(name) for stem in (word, word.removesuffix("id"))}
    source, target = bool(stems & _SOURCE), bool(stems & _TARGET)
    return None if source == target else int(target)


def is_own_id(name: Any) -> bool:
    """Whether a name is that of a unit's own id."""
    return end(name) is None and bool(_OWN.intersection(words(name)[-1:]))


def in_reverse(first: Any, second: Any) -> bool:
    """Whether two names hint that the second is the source, as in node2, node1."""
    a, b = words(first), words(second)
    differing = [(y, x) for x, y in zip(a, b) if x != y]
    if len(a) == len(b) and len(differing) == 1 and differing[0] in _ORDINALS:
        return True
    return (end(first), end(second)) in ((1, None), (None, 0))


def axis(name: Any) -> str | None:
    """What a coordinate's name says that it is: "lat", "lon", "x" or "y"."""
    parts = words(name)
    north, east = (any(map(kind.fullmatch, parts)) for kind in (_LATITUDE, _LONGITUDE))
    if north != east:
        return "lat" if north else "lon"
    if not north and "".join(parts).startswith(("lon", "lng")):
        return "lon"
    x = bool({"x", "xcoord", "east", "easting"}.intersection(parts))
    y = bool({"y", "ycoord", "north", "northing"}.intersection(parts))
    return None if x == y else "x" if x else "y"
