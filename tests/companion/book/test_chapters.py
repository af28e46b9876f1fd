"""The stored chapters. nbval reruns them; these tests see that it has something to compare."""

import json
import re
import subprocess
import sys
from collections import Counter

import pytest
from helpers import outside_data

from rkf_companion import cli
from rkf_companion.book import myst, results, sources
from rkf_companion.book.chapters import ROOT, chapter, chapters, write_notebook
from rkf_companion.book.results import tags, text

every_chapter = pytest.mark.parametrize("found", chapters(), ids=lambda found: found.name)


def code(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def test_every_notebook_is_in_the_book():
    assert set((ROOT / "notebooks").glob("*.ipynb")) == {found.path for found in chapters()}
    assert set((ROOT / "book/chapters").glob("*.md")) == {found.source for found in chapters()}


@every_chapter
def test_it_is_stored_executed_and_clean(found):
    cells = code(found.read())
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert results.values(found.read()) and results.figures(found.read())
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    assert str(ROOT) not in json.dumps(
        [o.get("text") or o["data"].get("text/markdown") for o in outputs]
    )


@every_chapter
def test_only_timings_escape_comparison(found):
    for cell in code(found.read()):
        if "nbval" in " ".join([*tags(cell), text(cell["source"])]).lower():
            assert re.search("perf_counter|seconds", text(cell["source"]))
            assert not results.values({"cells": [cell]}) and not results.claims({"cells": [cell]})


def test_a_changed_number_fails_nbval(tmp_path):
    stored = json.dumps(chapter("kalman").read())
    assert stored.count("settles at 0.267") == 1
    write_notebook(
        json.loads(stored.replace("settles at 0.267", "settles at 0.268")), tmp_path / "k.ipynb"
    )
    command = [sys.executable, "-m", "pytest", "--nbval", "-q", "k.ipynb"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "1 failed" in done.stdout


@every_chapter
def test_each_parameter_is_explained_and_used(found):
    later = "\n".join(c["source"] for c in code(sources.read(found)) if "parameters" not in tags(c))
    later = re.sub(r"(?m)^\s*within\(.*", "", later)
    source = next(text(c["source"]) for c in code(found.read()) if "parameters" in tags(c))
    assert [line.count("=") for line in source.splitlines()] == [1] * len(found.parameters)
    for name, parameter in found.parameters.items():
        assert parameter.meaning and re.search(rf"\b{name}\b", later), name


@every_chapter
def test_each_exercise_has_a_folded_solution_that_is_tagged(found):
    written = (c["source"] for c in sources.read(found)["cells"] if c["cell_type"] == "markdown")
    blocks = [block for source in written for block in myst.blocks(source)]
    exercises = [block.label for block in blocks if block.kind == "exercise"]
    starts = [block for block in blocks if block.kind == "solution-start"]
    assert exercises == [block.title for block in starts] and len(exercises) >= 5
    assert all(block.options == {"class": "dropdown"} for block in starts)
    tagged = [text(cell["source"]) for cell in found.read()["cells"] if "solution" in tags(cell)]
    assert all(re.match("(<details><summary>|# )Solution to Exercise", words) for words in tagged)
    assert prose(found.read()).count("<summary>Solution") == "".join(tagged).count("<summary>Sol")


def prose(notebook):
    """The chapter's text, written and computed."""
    parts = []
    for cell in (cell for cell in notebook["cells"] if sources.GENERATED not in tags(cell)):
        parts += [cell["source"]] * (cell["cell_type"] == "markdown")
        parts += [out.get("data", {}).get("text/markdown", "") for out in cell.get("outputs", [])]
    return "\n".join(map(text, parts))


@every_chapter
def test_it_has_the_form_of_a_chapter(found):
    whole, judged = prose(found.read()), bool(results.claims(found.read()))
    ending = ["What to remember", *["Checking the paper"] * judged, "Exercises"]
    ending.append("Lab and further reading")
    assert re.findall(r"(?m)^## (.*)", whole)[-len(ending) :] == ending
    further = whole.partition("## Lab and further reading")[2]
    assert "book/labs/" in further and "(#cite-" in further and "(#term-" in whole


@every_chapter
def test_it_shares_no_eight_words_with_a_paper(found):
    def runs(source):
        source = re.sub(r"(?s)\$\$.*?\$\$|\$.*?\$", " 0 ", source.lower().replace("-\n", ""))
        words = re.findall(r"[a-z]+|0", source)
        found = (words[i : i + 8] for i in range(len(words) - 7))
        return {" ".join(run) for run in found if "0" not in run and sum(map(len, run)) > 24}

    for paper in outside_data("../papers").iterdir():
        assert not runs(prose(found.read())) & runs(paper.read_text(encoding="utf-8"))


def test_the_claims_cover_the_five_papers(capsys):
    assert cli.main(["claims", "--json"]) == 0
    claims = json.loads(capsys.readouterr().out)
    counts = Counter(claim["paper"] for claim in claims)
    least = {"kim2007": 8, "arif": 4, "farrell-ioannou": 4, "kim2009": 15, "bernstein": 6}
    assert all(counts[paper] >= count for paper, count in least.items())
    assert len({(claim["paper"], claim["item"]) for claim in claims}) == len(claims)


def test_each_paper_has_a_slider():
    sliding = [found.read() for found in chapters() if '"frames"' in found.path.read_text("utf-8")]
    assert {c["paper"] for notebook in sliding for c in results.claims(notebook)} == set(
        results.PAPERS
    )
