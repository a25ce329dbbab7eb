"""The notes under a summary."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from .._errors import some
from .._inference.analysis import Analysis
from .._inference.methods.thin import SMALL_ARM
from .._numbers import level, rounded_down
from .fit import ROUGH_PVALUE, WARNING, Fit, FittedRow, open_gap

NOT_AN_EFFECT = (
    "Estimate and bound are shares of the N units, and both are lower limits on how many are "
    "affected. They are not a treatment effect, and there is no upper limit."
)
NOT_TWO_SE = "The interval is one-sided, from the lower bound to 1; it is not estimate +/- 2 s.e."


def notes(fit: Fit, alpha: float) -> list[str]:
    """Warnings first."""
    texts = [WARNING + text for text in fit.cautions(alpha)]
    texts.append(f"{NOT_AN_EFFECT} {NOT_TWO_SE}")
    for _, analysis in fit.analysed:
        texts += _on_the_method(analysis)
    if any(a.case.splits.multiplicity > 1 and not t.bound(alpha).lower for t, a in fit.analysed):
        texts.append(
            "For whether any unit at all is affected, model.randomization_test() is exact, and "
            "pays less for the search over splits."
        )
    if len(fit.terms) > 1:
        row = "term" if fit.by is None and len(fit.outcomes) == 1 else "row"
        texts.append(
            f"The Bonferroni bounds hold for all {len(fit.terms)} {row}s at once. "
            f"Use them if you pick one {row} to report."
        )
    for term in fit.terms:
        name = f" from {term.label}" if len(fit.terms) > 1 else ""
        if term.excluded_reasons:
            tally = Counter(term.excluded_reasons).most_common()
            texts.append(f"Excluded{name}: {'; '.join(f'{n:,} ({why})' for why, n in tally)}.")
        if term.analysis is not None:
            texts += _on_the_row(term, term.analysis, alpha)
    groups = min(analysis.diagnostics.n_randomized or 0 for _, analysis in fit.analysed)
    if groups < SMALL_ARM:
        texts.append(
            "The paper's theorems assume many independently randomized groups; this design has "
            f"{f'only {groups}' if groups else 'an unknown number'}."
        )
    distinct = dict.fromkeys([*texts, *fit.notes])
    return sorted(distinct, key=lambda note: not note.startswith(WARNING))


def _on_the_method(analysis: Analysis) -> Iterator[str]:
    splits = analysis.case.splits
    yield from filter(None, [analysis.inference.note, analysis.approximation])
    if not splits.binary:
        yield (
            "Splitting an outcome in two is not in the paper. Estimate and bound are those of the "
            "best split, and the bound and the p-value pay for the search. See splits()."
        )
    elif not splits.plain and (analysis.case.outcomes == 1).any():
        yield f"The outcome has two values, and {splits.describe(0)} counts as 1."
    if analysis.balance is not None:
        yield (
            "The adjustment for covariates is not in the paper. It assumes that they were settled "
            "before randomizing. See balance()."
        )
    if analysis.balance is not None and analysis.balance.propensities:
        yield (
            "Units differ in their chance of being exposed, so the inverse of that chance is "
            "balanced along with the covariates."
        )


def _on_the_row(term: FittedRow, analysis: Analysis, alpha: float) -> Iterator[str]:
    fitted = level(analysis.case.settings.alpha)
    if not (bound := term.bound(alpha)).closed:
        yield open_gap(term.label, bound)
    if not term.test().closed:
        yield f"{term.label}: {ROUGH_PVALUE}"
    if (check := analysis.check) is not None and check.pvalue is None:
        yield f"{term.label}: the draws could not give the score test that checks this bound."
    elif check is not None and check.higher is not None:
        yield (
            f"{term.label}: the score bound would be far higher. fit(cov_type='score') gives a "
            f"{fitted} bound of at least {rounded_down(check.higher / analysis.size, 4)} "
            f"(p = {check.pvalue:.2g}). It is ours, and not in the paper."
        )
    if analysis.balance is not None and analysis.balance.dropped:
        yield (
            f"{term.label}: dropped the covariates {some(analysis.balance.dropped)}, which are "
            "constant, or collinear with those before them, among the analysed units."
        )
    if (ratio := analysis.narrowing) is not None:
        yield (
            f"{term.label}: the covariates {'narrowed' if ratio <= 1 else 'widened'} the interval "
            f"by {abs(1 - ratio):.0%}. From the estimate down to the {fitted} bound, it is "
            f"{ratio:.2f} times as wide as without them."
        )
    if (noise := analysis.noise) is not None:
        yield (
            f"Simulation error (standard error) for {term.label}: {noise.estimate:.4f} in the "
            f"estimate and {noise.lower:.4f} in the {fitted} bound."
        )
