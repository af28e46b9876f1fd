"""Judging a paper's claims, by the rules that the reproduction report states."""

from __future__ import annotations

from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rkf_companion.book import page, results

CLOSE = 1.1  #: "close", "similar", "nearly": one r.m.s. error is at most this times the other
MUCH = 2.0  #: "much", "significantly", "dominant": a factor of at least this


def departures(**parameters: tuple[Any, Any]) -> str:
    """Which parameters leave the paper's set-up, from pairs (this run's value, the paper's).

    >>> departures(n_cells=(25, 25), n_local=(10, 5))
    '`n_local` is 10 where the paper has 5'
    """
    return ", and ".join(
        f"`{name}` is {value} where the paper has {printed}"
        for name, (value, printed) in parameters.items()
        if not np.array_equal(value, printed)
    )


def interval(values: ArrayLike) -> tuple[float, float]:
    """A 95% confidence interval for the median, from one value for each independent run.

    Its ends are two of the values, so it assumes nothing about their distribution. Fewer than
    six values cannot reach 95%, and give their whole range; none give NaN.

    >>> interval(range(1, 21))
    (6.0, 15.0)
    >>> interval([3, 1, 2]), interval([])
    ((1.0, 3.0), (nan, nan))
    """
    ordered = np.sort(np.asarray(values, dtype=float))
    n = len(ordered)
    if n == 0:
        return np.nan, np.nan
    tails = np.cumsum([comb(n, i) / 2**n for i in range(n)])
    drop = max(int(np.sum(tails <= 0.025)) - 1, 0)
    return float(ordered[drop]), float(ordered[-1 - drop])


class Verdicts:
    """A chapter's verdicts on one paper, gathered and then shown as one table.

    Args:
        paper: The paper's key.
        outside: How this run departs from the paper's set-up, if it does; see `departures`.
            Its results then count neither for nor against the paper.
    """

    def __init__(self, paper: str, outside: str = "") -> None:
        self.paper, self.outside = paper, outside
        self.claims: dict[str, dict[str, str]] = {}

    def add(
        self,
        item: str,
        statement: str,
        holds: Any,
        evidence: str,
        *,
        assumed: str = "",
        outside: str | None = None,
    ) -> None:
        """Judge one claim by this run's numbers.

        Args:
            item: Where the claim stands in the paper; unique within the paper.
            statement: The claim, in our words.
            holds: The computed outcome.
            evidence: The numbers behind it, in words that are true whichever the outcome.
            assumed: What we had to choose or correct, if the outcome depends on it.
            outside: In place of the chapter's: "" for a claim that no set-up limits.
        """
        outside = self.outside if outside is None else outside
        if outside:
            verdict = results.HOLDS_OUTSIDE if holds else results.FAILS_OUTSIDE
            evidence += f" This counts neither for nor against the paper: {outside}."
        elif holds:
            verdict = results.ASSUMED if assumed else results.REPRODUCED
        else:
            verdict = results.NOT_REPRODUCED
        self.claims[item] = page.judged(self.paper, item, verdict, statement, evidence, assumed)

    def show(self) -> None:
        """The table, and then each verdict's evidence, folded."""
        rows = [(c["item"], c["statement"], c["verdict"]) for c in self.claims.values()]
        page.table(["In the paper", "Claim", "Verdict"], rows)
        for found in self.claims.values():
            page.show_claim(found, folded=True)
