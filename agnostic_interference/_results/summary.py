"""What the summary of a fit says."""

from __future__ import annotations

import math
from collections import Counter

from .._estimation.diagnostics import SMALL_ARM
from .document import Grid, Summary
from .fit import ROUGH_PVALUE, Fit, Term, open_gap

NOT_AN_EFFECT = (
    "Estimate and bound are shares of the N units, and both are lower limits on how many are "
    "affected. They are not a treatment effect, and there is no upper limit."
)
NOT_TWO_SE = "The interval is one-sided, from the lower bound to 1; it is not estimate +/- 2 s.e."


def level(alpha: float) -> str:
    """The confidence level as a percentage."""
    return f"{100 * (1 - alpha):.6g}%"


def summarise(fit: Fit, alpha: float) -> Summary:
    """The summary, with bounds at level 1 - alpha."""
    several = len(fit.terms) > 1
    findings = [
        (f"{term.label}: " if several else "") + _finding(fit, term, alpha) for term in fit.terms
    ]
    return Summary(
        "Lower Bound on the Number of Units Affected",
        _facts(fit, alpha),
        [_bounds(fit, alpha), _arms(fit, alpha)],
        findings,
        _notes(fit, alpha),
    )


def _facts(fit: Fit, alpha: float) -> list[list[tuple[str, str]]]:
    settings, analyses = fit.settings, [term.analysis for term in fit.terms if term.analysis]
    covariance = settings.cov_type + (", floored" if settings.variance_floor else "")
    moments = "exact, first order" if settings.cov_type == "choi" else "exact"
    if noise := analyses[0].noise:
        moments = f"simulated, {noise.draws:,} draws"
    rows = f"{fit.n_rows:,}" + (
        f" ({fit.n_subset:,} in subset)" if fit.n_subset < fit.n_rows else ""
    )
    statuses = dict.fromkeys(fit.bound(t, alpha).status for t in fit.terms if t.analysis)
    return [
        [("Formula", fit.formula)],
        [("Estimand", fit.estimand.label)],
        [("Design", fit.design)],
        [("Dep. Variable", fit.outcome), ("Treatment", fit.treatment)],
        [("No. Units", rows), ("Direction", settings.direction)],
        [("Covariance", covariance), ("Moments", moments)],
        [("Solver", "; ".join(statuses))],
    ]


def _bounds(fit: Fit, alpha: float) -> Grid:
    alphas = [alpha, alpha / len(fit.terms)] if len(fit.terms) > 1 else [alpha]
    header = ["", "N", "estimate", f"{level(alpha)} lower", "Bonferroni"][: 3 + len(alphas)]
    rows = []
    for term in fit.terms:
        if term.analysis is None:
            rows.append([term.label] + ["-"] * len(header))
            continue
        n = term.analysis.problem.size
        units = [term.analysis.problem.estimate, *(fit.bound(term, a).lower for a in alphas)]
        shares = [f"{value / n:.4f}" for value in units]
        rows.append([term.label, f"{n:,}", *shares, f"{fit.test(term).pvalue:.3f}"])
    return Grid([*header, "p-value"], rows)


def _arms(fit: Fit, alpha: float) -> Grid:
    rows = []
    for term in fit.terms:
        cells = ["-", "-", f"{len(term.excluded_ids):,}", "-"]
        if (analysis := term.analysis) is not None:
            means, sizes = (
                analysis.sample.means(analysis.positive, "hajek"),
                analysis.diagnostics.size,
            )
            cells[:2] = (f"{means[arm]:.3f} ({sizes[arm]:,})" for arm in (1, 0))
            cells[3] = f"{fit.bound(term, alpha).gap:.2f}"
        rows.append([term.label, *cells])
    return Grid(["Weighted mean outcome (n)", "exposed", "unexposed", "excluded", "gap"], rows)


def _finding(fit: Fit, term: Term, alpha: float) -> str:
    if term.analysis is None:
        return f"Cannot be estimated. {term.failure}"
    n, lower = term.analysis.problem.size, fit.bound(term, alpha).lower
    if lower <= 0:
        return (
            f"At {level(alpha)} confidence, the data cannot show that any of the {n:,} units"
            f"{fit.estimand.predicate}. That is not evidence that none are."
        )
    # Rounded down; but the count is whole, so any positive bound means at least one.
    units = max(math.floor(lower + 1e-9), 1)
    return (
        f"At least {units:,} of {n:,} units ({units / n:.1%}){fit.estimand.predicate}, "
        f"with {level(alpha)} confidence."
    )


def _notes(fit: Fit, alpha: float) -> list[str]:
    notes = [f"Warning: {text}" for term in fit.terms if (text := fit.concerns(term))]
    notes.append(f"{NOT_AN_EFFECT} {NOT_TWO_SE}")
    if fit.settings.cov_type == "residual":
        notes.append("The residual variance is not in the paper. Its support is simulation.")
    several = len(fit.terms) > 1
    if several:
        notes.append(
            f"The Bonferroni bounds hold for all {len(fit.terms)} terms at once. "
            "Use them if you pick one term to report."
        )
    for term in fit.terms:
        name = f" from {term.label}" if several else ""
        if term.excluded_reasons:
            tally = Counter(term.excluded_reasons).most_common()
            notes.append(f"Excluded{name}: {'; '.join(f'{n:,} ({why})' for why, n in tally)}.")
        if term.analysis is None:
            continue
        if not fit.bound(term, alpha).closed:
            notes.append(open_gap(term.label, fit.bound(term, alpha)))
        if not fit.test(term).closed:
            notes.append(f"{term.label}: {ROUGH_PVALUE}")
        if (noise := term.analysis.noise) is not None:
            notes.append(
                f"Simulation error (standard error) for {term.label}: {noise.estimate:.4f} in the "
                f"estimate and {noise.lower:.4f} in the {level(fit.settings.alpha)} bound."
            )
    groups = [term.analysis.diagnostics.groups for term in fit.terms if term.analysis]
    if (fewest := min(count or 0 for count in groups)) < SMALL_ARM:
        notes.append(
            "The paper's theorems assume many independently randomized groups; this design has "
            f"{f'only {fewest}' if fewest else 'an unknown number'}."
        )
    return sorted([*notes, *fit.notes], key=lambda note: not note.startswith("Warning"))
