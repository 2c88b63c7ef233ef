"""The result of a rank score test or a likelihood-ratio test."""

from __future__ import annotations

from dataclasses import dataclass

from survaft.results.summary import p_statement


@dataclass(frozen=True)
class ScoreTestResults:
    """A chi-squared ``statistic`` on ``df`` degrees of freedom, and its ``pvalue``.

    The p-value is corrected for small samples and in the far tail, so it need not be the
    chi-squared distribution's.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    name: str = "rank score test"

    def __repr__(self) -> str:
        return (
            f"{self.name.capitalize()} of {self.hypothesis}: chi-squared {self.statistic:.4g} on "
            f"{self.df} df, {p_statement(self.pvalue)}"
        )
