"""The guard for a share that is taken of neighbours who cannot be treated."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._errors import count_of, some
from .guard import Evidence, Finding


def untreatable_in_shares(evidence: Evidence) -> Iterator[Finding]:
    """One warning for all the exposures by share that count such neighbours."""
    shares, analysed = evidence.experiment.shares, evidence.experiment.subset
    kinds = _kinds(evidence) if shares else []
    found, touched = {}, np.zeros(len(analysed), dtype=bool)
    for exposure, weights in shares:
        hits = [(weights.total(rows.astype(np.int32)) > 0) & analysed for rows, _, _ in kinds]
        if own := [kind for kind, hit in zip(kinds, hits) if hit.any()]:
            found[exposure.span.text] = exposure, own
            touched |= np.any(hits, axis=0)
    if not found:
        return
    exposure, own = next(iter(found.values()))
    conditions = [condition or "treatable" for _, _, condition in own]
    if exposure.units.among is not None:
        conditions.insert(0, exposure.units.among.span.text)
    conditions = list(dict.fromkeys(conditions))
    among = " & ".join(f"({c})" for c in conditions) if conditions[1:] else conditions[0]
    column = "" if all(c for _, _, c in own) else ", with a column 'treatable' that marks them"
    others = f" The same goes for {some(list(found)[1:])}." if len(found) > 1 else ""
    yield Finding(
        "warning",
        f"{exposure.span.text} takes its share of all neighbours, including those who cannot be "
        f"treated ({'; '.join(why for _, why, _ in own)}).{others} That makes exposure harder or "
        f"impossible for {count_of(int(touched.sum()), 'unit')}. It does not bias the bound. For "
        f"a share of those who could be treated, write among={among!r} in the exposure{column}.",
    )


def _kinds(evidence: Evidence) -> list[tuple[Array, str, str | None]]:
    """Each kind of untreatable rows, with its cause and a condition that leaves it out."""
    x, design, law = evidence.treatment, evidence.experiment.design, evidence.experiment.law
    eligible, p = getattr(design, "eligible", None), getattr(design, "p", None)
    compared = [*x.arms.treated, *x.arms.control]
    kinds = [
        (~x.eligible, "not eligible", eligible if isinstance(eligible, str) else None),
        (x.held, "in an arm that is held", f"{_quoted(x.column)} in {compared!r}"),
    ]
    if law.independent_members:
        above_zero = f"{_quoted(p)} > 0" if isinstance(p, str) else None
        kinds.append((x.free & ~law.can_be_treated, "probability 0", above_zero))
    return [kind for kind in kinds if kind[0].any()]


def _quoted(column: object) -> str:
    return str(column) if str(column).isidentifier() else f"`{column}`"
