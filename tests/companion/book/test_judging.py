import pytest

from rkf_companion.book import judging, page, results


@pytest.mark.parametrize(
    "holds, assumed, order, verdict",
    [
        (True, "", 5, results.REPRODUCED),
        (True, "R = 3", 5, results.ASSUMED),
        (False, "R = 3", 5, results.NOT_REPRODUCED),
        (True, "", 10, results.HOLDS_OUTSIDE),
        (False, "", 10, results.FAILS_OUTSIDE),
    ],
)
def test_a_verdict_follows_the_outcome_and_the_set_up(holds, assumed, order, verdict, monkeypatch):
    outputs = []
    monkeypatch.setattr(
        page,
        "display",
        lambda data, raw, metadata: outputs.append(dict(data=data, metadata=metadata)),
    )
    paper = judging.Verdicts("kim2007", judging.departures(order=(order, 5)))
    paper.add("Table I", "It wins.", holds, "By 2.", assumed=assumed)
    paper.add("(2.1)", "It is exact.", True, "To round-off.", outside="")
    paper.show()
    claims = results.claims({"cells": [{"outputs": outputs}]})
    assert [claim["verdict"] for claim in claims] == [verdict, results.REPRODUCED]
    assert ("`order` is 10" in claims[0]["evidence"]) == (order == 10)
    assert list(map(results.is_folded, outputs)) == [False, True, True]
