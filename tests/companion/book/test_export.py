"""Tables for a paper."""

import csv
import re
import shutil
import subprocess

import pytest

from rkf_companion.book import export, page
from rkf_companion.book.chapters import chapters
from rkf_companion.book.plain import Converter


def test_a_table_keeps_its_digits_in_csv_and_its_look_in_latex(monkeypatch):
    outputs = []
    monkeypatch.setattr(page, "_converter", Converter("c", {"#c-costs": "Table 3.1"}))
    monkeypatch.setattr(
        page,
        "display",
        lambda data, raw, metadata: outputs.append(dict(data=data, metadata=metadata)),
    )
    rows = [["**a|b** & `n_x`", 1 / 3, "−1.5×10⁻⁶"], ["=5% of CO₂", -2e-7, "12,000"]]
    page.numbered_table("costs", "Unlike [](#c-costs), σ > 0.", ["Name", "$P_0$", "Size"], rows)
    files = export.tables({"cells": [{"outputs": outputs}]})
    assert list(csv.reader(files["tables/costs.csv"].decode().splitlines())) == [
        ["Name", "$P_0$", "Size"],
        ["a|b & n_x", "0.3333333333", "-1.5e-6"],
        ["'=5% of CO₂", "-2e-07", "12000"],
    ]
    lines = files["tables/costs.tex"].decode().splitlines()
    assert r"\caption{Unlike Table 3.1, $\sigma$ $>$ 0.}" in lines
    assert r"\begin{tabular}{lrr}" in lines and r"Name & $P_0$ & Size \\" in lines
    first = r"\textbf{a$|$b} \& \texttt{n\_x} & 0.3333 & $-$1.5$\times$10\textsuperscript{$-$6} \\"
    assert first in lines and any(line.startswith(r"=5\% of CO\textsubscript{2}") for line in lines)


def every_table():
    found = (export.tables(chapter.read()) for chapter in chapters())
    return [content for files in found for name, content in files.items() if name.endswith(".tex")]


def test_the_books_tables_need_no_unicode_engine():
    tables = every_table()
    assert len(tables) > 40 and not [table for table in tables if not table.isascii()]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no pdflatex")
def test_the_books_tables_compile(tmp_path):
    start = rb"\documentclass{article}\usepackage{amsmath,booktabs}\begin{document}\parindent0pt"
    body = b"\\clearpage\n".join(every_table())
    (tmp_path / "all.tex").write_bytes(start + body + rb"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
    assert not re.findall(r"Overfull \\hbox \(\d\d", done.stdout)  # by ten points or more


def test_an_unknown_format_is_refused():
    assert export.formats(["SVG, png", "pdf"]) == ["pdf", "svg"]
    with pytest.raises(ValueError, match="'eps'; expected pdf, svg or both"):
        export.formats(["eps"])
