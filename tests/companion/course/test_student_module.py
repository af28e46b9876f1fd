import linecache
import runpy
from pathlib import Path

import pytest

from rkf_companion.course.checks import NotYet

START = "import numpy as np\nfrom rkf_companion.course.student_module import keep, mine\n"
STAND_IN = "@mine\ndef double(x):\n    return x + x\n"
USER = "def four(x):\n    return double(double(x))\nkeep(four)\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def notebook(source):
    source, name = START + source, f"<cell {hash(source)}>"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    names = {"__name__": "__main__"}
    exec(compile(source, name, "exec"), names)
    return names


def test_a_function_takes_its_imports_and_helpers_along():
    notebook(
        "import scipy.linalg\nfrom math import pi\nfrom numpy import sqrt\n"
        "from numpy.linalg import inv as inverse\nfrom scipy import sparse\n"
        "def helper(x):\n    return [inverse(np.eye(1))[0, 0] * pi for _ in x]\n"
        "def f(x: np.ndarray, root=sqrt):\n"
        "    return root(helper(x)) * scipy.linalg.det(sparse.eye(1).toarray())\nkeep(f)\n"
    )
    assert runpy.run_path("mykf.py")["f"]([0]) == pytest.approx([1.7724539])


def test_a_stand_in_serves_until_the_students_own_replaces_it(capsys):
    notebook(STAND_IN + USER)
    assert runpy.run_path("mykf.py")["four"](1) == 4
    notebook(STAND_IN)
    assert capsys.readouterr().out.count("stands in") == 2
    notebook("def double(x):\n    return 10 * x\nkeep(double)\n")
    assert runpy.run_path("mykf.py")["four"](1) == 100
    assert notebook(STAND_IN + USER)["four"](1) == 100
    assert "stand-in" not in Path("mykf.py").read_text()


def test_what_the_student_wrote_in_the_file_stays():
    mine = "import os  # mine\n\n# A remark.\ndef other():\n    return 1\n"
    Path("mykf.py").write_text(mine)
    for value in (1, 2):
        notebook(f"def f():\n    return np.sqrt({value})\nkeep(f)\n")
    found = Path("mykf.py").read_text()
    assert found.count("def f") == 1 and "sqrt(2)" in found
    assert found.replace("import numpy as np\n", "").startswith(mine)


def test_a_notebooks_variable_and_a_broken_file_are_named():
    with pytest.raises(NotYet, match="uses `A` from this notebook"):
        notebook("A = np.eye(2)\ndef f(x):\n    return A @ x\nkeep(f)\n")
    assert not Path("mykf.py").exists()
    Path("mykf.py").write_text("x = 1\ndef (\n")
    with pytest.raises(NotYet, match="line 2"):
        notebook(STAND_IN)
