"""Every chapter, with every parameter changed."""

from pathlib import Path

import numpy as np
import pytest

import rkf
from rkf_companion.book import parameters, results
from rkf_companion.book.chapters import chapter, chapters
from rkf_companion.book.execute import execute
from rkf_companion.course import slides

RERUNS = Path(__file__).parent / "reruns"
THEOREMS_ONLY = {"covariance_reduction", "steady_projection"}  # no set-up limits their claims


@pytest.mark.parametrize("found", chapters(), ids=lambda found: found.name)
def test_numbers_and_verdicts_follow_the_parameters(found, tmp_path, monkeypatch):
    field = rkf.simulate(rkf.Model(A=0.8 * np.eye(30), C=np.eye(30), Q=1, R=1), 80, seed=0).x
    np.savez(tmp_path / "field.npz", heat=field.cumsum(axis=1), other=[1])
    monkeypatch.chdir(tmp_path)
    given = parameters.typed(found, parameters.read_file(RERUNS / f"{found.name}.yml"))
    assert all(given[name] != known.default for name, known in found.parameters.items())

    new, old = execute(found, given, tmp_path / "run.ipynb"), found.read()
    assert not [o for c in new["cells"] for o in c.get("outputs", []) if o.get("name") == "stderr"]
    before, after = results.values(old), results.values(new)
    assert before.keys() == after.keys()
    assert all(before[name] != after[name] for name in before)
    assert results.figures(new).keys() == results.figures(old).keys()
    material = slides.Material(
        {other.name: other.read() for other in chapters()} | {found.name: new}
    )
    for lecture in slides.lectures():  # the slides can be filled from this edition too
        if found.name in lecture.read_text(encoding="utf-8"):
            slides.filled(lecture, material)
    was, now = ({c["item"]: c["verdict"] for c in results.claims(nb)} for nb in (old, new))
    assert was.keys() == now.keys()
    # These runs leave the papers' set-ups, so they may not condemn what the book does not.
    outside = {results.HOLDS_OUTSIDE, results.FAILS_OUTSIDE}
    assert not outside & set(was.values())
    assert not now or found.name in THEOREMS_ONLY or outside & set(now.values())
    assert all(was[item] == now[item] for item in now if now[item] == results.NOT_REPRODUCED)


def test_values_arrive_typed(tmp_path):
    (tmp_path / "p.yml").write_text("gamma: 1e-3\norders: [2, 3]\nsteps: 1e2\nleft: no\n")
    expected = dict(gamma=0.001, orders=[2, 3], steps=100, left="no")
    found = parameters.typed(chapter("wire"), parameters.read_file(tmp_path / "p.yml"))
    assert repr(found) == repr(expected)
    assert parameters.typed(chapter("wire"), dict(orders="[2,3]", segments="8")) == dict(
        orders=[2, 3], segments=[8]
    )


@pytest.mark.parametrize(
    "given, message",
    [
        (dict(gama="1"), "did you mean gamma"),
        (dict(steps="2.5"), "whole number"),
        (dict(gamma="nan"), "finite number"),
        (dict(gamma="1/3"), "finite number"),
        (dict(orders="[1,"), "expected a list"),
    ],
)
def test_bad_values_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        parameters.typed(chapter("wire"), given)
