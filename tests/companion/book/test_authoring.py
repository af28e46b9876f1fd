"""An author's round of editing, refreshing and building, in a small book with our own settings."""

import re
import shutil

import pytest
import yaml
from helpers import ROOT
from notebook_faults import faults, jupyter_book

from rkf_companion.book import execute, site, student
from rkf_companion.book.chapters import chapters

FIRST = """# First

$$
a = 1
$$ (eq-first-a)

```{code-cell} ipython3
:tags: [parameters]

size = 2  # of everything
```

```{code-cell} ipython3
import matplotlib.pyplot as plt

from rkf_companion.book.page import say, show

say(f"By [](#eq-first-a), the [gain](#term-Gain) in [](#first-line) is {size}.")
show(plt.figure(figsize=(1, 1)), "line", "A line.", "Nothing.")
```

````{exercise} Try
:label: first-try

Why {cite}`kalman1960`?
````

```{solution-start} first-try
:class: dropdown
```

Because.

```{code-cell} ipython3
print("The secret is", 3 * size)
```

```{solution-end}
```

+++ {"tags": ["errata"]}

A misprint.
"""
SECOND = """# Second

See {numref}`first-line` and {eq}`eq-first-a`.

```{code-cell} ipython3
:tags: [parameters]

seed = 0  # of nothing
```
"""
INDEX = "# Small\n\n![A line](/figures/first-line.png)\n\n<!-- errata -->\n\n```{bibliography}\n```"
PAGES = "notebooks/first", "notebooks/second", "book/labs/01-gaussians", "book/glossary"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    root = tmp_path_factory.mktemp("small")
    for folder in ("chapters", "labs"):
        (root / "book" / folder).mkdir(parents=True)
    shutil.copytree(ROOT / "book/_static", root / "book/_static")
    for name in ("_config.yml", "book/references.bib", "book/labs/01-gaussians.ipynb"):
        shutil.copy(ROOT / name, root / name)
    parts = [
        {"numbered": 1, "chapters": [{"file": name} for name in PAGES[:2]]},
        {"chapters": [{"file": name} for name in (*PAGES[2:], "book/labs", "book/rerunning")]},
    ]
    files = {
        "_toc.yml": yaml.safe_dump({"format": "jb-book", "root": "book/index", "parts": parts}),
        "book/chapters/first.md": FIRST,
        "book/chapters/second.md": SECOND,
        "book/index.md": INDEX,
        "book/labs.md": "# Labs",
        "book/rerunning.md": "# Rerunning",
        "book/glossary.md": "# Glossary\n\n```{glossary}\nGain\n  A matrix.\n```",
    }
    for name, content in files.items():
        (root / name).write_text(content, encoding="utf-8")
    execute.refresh(chapters(root), 1, changed=True)
    return root


@pytest.fixture
def root(written, tmp_path, monkeypatch):
    """A copy of the small book, in which nothing may be run."""
    monkeypatch.setattr(execute, "execute_all", lambda found, *_: pytest.fail(f"ran {found}"))
    return shutil.copytree(written, tmp_path / "book")


def edit(path, old, new):
    assert old in path.read_text(encoding="utf-8")
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_change_of_prose_renumbers_computed_text_without_a_run(root):
    first, second = chapters(root)
    assert "By [(1.1)](#eq-first-a), the [gain](#term-gain) in [Figure 1.1]" in str(first.read())
    edit(first.source, "# First\n", "# First\n\n$$\nb\n$$ (eq-first-b)\n")
    edit(first.source, "3 * size)", "3*size)  # a comment")
    execute.refresh([first, second], changed=True)
    assert "By [(1.2)](#eq-first-a)" in str(first.read()) and "secret is 6" in str(first.read())
    assert '"#eq-first-a": "(1.2)"' in first.code[0]
    assert "[Figure 1.1](first.ipynb#first-line) and [(1.2)]" in str(second.read())
    assert not faults(first.read(), root / "notebooks")
    assert "ecret" not in str(student.strip(first.read()))


def test_a_change_of_code_needs_a_run_of_that_chapter_alone(root):
    edit(root / "book/chapters/second.md", "seed = 0", "seed = 1")
    with pytest.raises(pytest.fail.Exception, match=r"ran \[Chapter\(name='second'[^[]*$"):
        execute.refresh(chapters(root), changed=True)
    with pytest.raises(ValueError, match="second has changed .* `rkf refresh --changed`"):
        site.build(root / "out", stored=True, root=root)


def test_an_edit_of_the_notebook_is_not_lost(root):
    first = chapters(root)[0]
    edit(first.path, "Because.", "Mine.")
    with pytest.raises(ValueError, match="first.ipynb was edited by hand.*first.md"):
        execute.refresh([first])
    edit(first.source, "Because.", "Mine.")
    execute.refresh([first], changed=True)
    assert "Mine." in str(first.read())


@pytest.mark.parametrize(
    "old, new, said",
    [
        ("```{solution-end}\n```", "", "first.md: the last solution has no"),
        ("`kalman1960`", "`kalman1690`", "first: nothing has the label 'cite-kalman1690'"),
        (":label: first-try\n", "", "first: the {exercise} 'Try' has no :label:"),
        (":tags: [parameters]", "", "'First' has 0 cells of parameters"),
    ],
)
def test_a_slip_is_named(old, new, said, root):
    edit(root / "book/chapters/first.md", old, new)
    with pytest.raises(ValueError, match=said):
        execute.refresh(chapters(root), changed=True)


def test_a_plain_build_follows_an_edit_and_gives_the_pages_of_rkf_book(root, tmp_path):
    jupyter_book(root)
    edit(root / "book/chapters/first.md", "A misprint.", "Another slip.")
    before = {name: data for name, data in contents(root).items() if "_build" not in name}
    assert "0 added, 2 changed" in jupyter_book(root)  # the chapter, and the page that gathers it
    assert before == {name: data for name, data in contents(root).items() if "_build" not in name}

    plain = contents(root / "_build/html")
    assert b"Another slip" in plain["book/index.html"] and "_images/first-line.png" in plain
    assert b"Another slip" in plain["_sources/notebooks/first.ipynb"]
    assert b'std-numref">Figure 1.1' in plain["notebooks/first.html"]
    ours = contents(site.build(tmp_path / "out", stored=True, root=root).parent)
    assert ours.keys() == plain.keys()
    for name in (name for name in ours if name.endswith((".html", ".ipynb"))):
        # A second build adds a checksum to the links of the files that the first one left.
        assert len({re.sub(rb"\?v=\w+", b"", built[name]) for built in (ours, plain)}) == 1, name
