"""MyST as plain Markdown, on the cases that a search for patterns would get wrong."""

import pytest

from rkf_companion.book import myst, page
from rkf_companion.book.plain import Converter, anchor

NAMES = {
    "#eq-a": "(3.1)",
    "#c-map": "Figure 3.2",
    "#prop": "Lemma 3.1",
    "#term-joseph-s-form": "Joseph's form",
    "#cite-one": "Ames et al. [1]",
    "#cite-two": "Bell and Cole [2]",
    "other.ipynb#eq-b": "(1.4)",
}
CONVERT = Converter("c", NAMES, strict=True)


@pytest.mark.parametrize(
    "source, plain",
    [
        ("By {eq}`eq-a` and {eq}`eq-b`", "By [(3.1)](#eq-a) and [(1.4)](other.ipynb#eq-b)"),
        ("- a\n  - {numref}`c-map`", "- a\n  - [Figure 3.2](#c-map)"),
        ("| a |\n|---|\n| [](#c-map) |", "| a |\n|---|\n| [Figure 3.2](#c-map) |"),
        ("## On {ref}`this <prop>`", "## On [this](#prop)"),
        ("{term}`it <Joseph's form>`", "[it](#term-joseph-s-form)"),
        ("{cite}`one, two`", "[[1](#cite-one), [2](#cite-two)]"),
        ("{cite:t}`two`", "Bell and Cole [[2](#cite-two)]"),
        ("% a comment\n\nText", "\n\nText"),
        ("$$\nx\n$$ (eq-a)", anchor("eq-a") + "\n\n$$\nx\n\\tag{3.1}\n$$"),
        ("1. a\n\n   :::{note}\n   b\n   :::", "1. a\n\n   > **Note.** \n   > \n   > b"),
        (
            "`````{prf:lemma} Of $x$\n:label: prop\n\n$$\nx\n$$\n\n````{dropdown} *Why* $a<b$\n"
            "{eq}`eq-a`\n````\n`````",
            f"> {anchor('prop')}**Lemma 3.1** (Of $x$)\n> \n> $$x$$\n> \n"
            "> <details><summary><em>Why</em> $a&lt;b$</summary>\n> \n> [(3.1)](#eq-a)\n> \n"
            "> </details>",
        ),
    ],
)
def test_markup_is_converted_wherever_it_stands(source, plain):
    assert CONVERT.text(source) == plain


@pytest.mark.parametrize(
    "source",
    [
        "Write `` {eq}`eq-a` `` or \\{eq}`eq-a`.",
        "$\\hat{x}`$ and $f[i](x)$ and `a[0](b)`",
        "````text\n```{note}\n{eq}`eq-a`\n```\n````",
        "    [](#c-map)",
        "*  odd   spacing_  \nand <https://example.org> and [a link](https://example.org/a.md)",
    ],
)
def test_what_only_looks_like_markup_is_kept(source):
    assert myst.relink(CONVERT.text(source), {}) == source


@pytest.mark.parametrize(
    "source, said",
    [
        ("{numref}`c-mop`", "c: nothing has the label 'c-mop'"),
        ("{cite}`one,three`", "cite-three"),
        ("{kbd}`x`", "role {kbd}"),
        ("```{tab-set}\n```", "{tab-set}"),
        ("\\begin{align}\nx\n\\end{align}", "{amsmath}"),
    ],
)
def test_what_a_notebook_cannot_show_is_refused(source, said):
    with pytest.raises(ValueError, match=said):
        CONVERT.text(source)


def test_a_link_moves_with_its_file_or_becomes_words():
    source = "[a $[0]$](a.ipynb#x), [b](../b.md) and [c](#c)"
    assert (
        myst.relink(source, {"a.ipynb": "z/a.ipynb"}) == "[a $[0]$](z/a.ipynb#x), *b* and [c](#c)"
    )


def test_a_chapter_that_names_nothing_still_shows_no_markup(monkeypatch):
    """A reader's copy of a released chapter has roles in its code, and no cell of set-up."""
    shown = []
    monkeypatch.setattr(page, "display", lambda data, **_: shown.append(data["text/markdown"]))
    page.say("In {numref}`beam-costs`, the {term}`gains <Gain>` differ.")
    assert shown == ["In beam costs, the gains differ."]
