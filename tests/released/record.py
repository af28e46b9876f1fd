"""Records a release in a new folder: what it offers, and a small file of each kind that it stores.

In a checkout of the release, after `rkf book --stored` and `rkf course --seed 7`:

    PYTHONPATH=. python PATH/TO/record.py FOLDER _build/html _build/course
"""

import ast
import contextlib
import csv
import json
import pickle
import re
import shutil
import sys
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory

import interface
import nbformat
import numpy as np
from nbclient import NotebookClient
from scipy import sparse

import rkf
from rkf import cli, io
from rkf.systems import lorenz63

ROOT = Path(rkf.__file__).parent.parent
LABS = ["01-gaussians", "02-kalman"]  # the second takes a function that the first has saved


def shown_text():
    """All that a reader of the manual, the chapters, the labs and the problems sees."""
    for path in [ROOT / "README.md", *ROOT.glob("book/**/*"), *ROOT.glob("notebooks/*")]:
        if path.suffix == ".ipynb":
            yield "\n".join(cell.source for cell in nbformat.read(path, 4).cells)
        elif path.suffix in (".md", ".py"):
            yield path.read_text(encoding="utf-8")


def dotted_names(text):
    """The dotted names in a text, with whatever it imports from rkf written out in full."""
    imported = {"rkf": "rkf"}
    for line in re.findall(r"from rkf[\w.]* import (?:\([^)]*\)|[\w, ]+)", text):
        with contextlib.suppress(SyntaxError):
            node = ast.parse(line).body[0]
            imported |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    for name in re.findall(r"\b\w+(?:\.\w+)*", text):
        first, dot, rest = name.partition(".")
        if first in imported:
            yield imported[first] + dot + rest


def public_names(site):
    """Every import path, and the names that the reference, manual, chapters or labs show."""
    inventory = zlib.decompress((site / "objects.inv").read_bytes().split(b"\n", 4)[4]).decode()
    shown = set(re.findall(r"(?m)^(\S+) py:", inventory))
    words = {name.rpartition(".")[2] for name in shown}
    for text in shown_text():
        shown |= set(dotted_names(text))
        words |= set(re.findall(r"(?:[.`]|def )(\w+)", text))
    shown |= {name.rsplit(".", cut)[0] for name in shown for cut in (1, 2)}
    classes = {name.rpartition(".")[2] for name in shown}

    def is_public(path, name):
        owner, _, member = name.partition(".")
        if member:
            return owner in classes and member in words
        return not name or f"{path}.{name}" in shown or f"rkf.{name}" in shown

    return {key: found for key, found in interface.names().items() if is_public(*key.split(":"))}


def addresses(site):
    """Each page and download, and for the reference's pages the entries on them."""
    found = {}
    for path in sorted(site.rglob("*")):
        name = path.relative_to(site).as_posix()
        if path.suffix in (".html", ".ipynb", ".md") and not name.startswith("_static"):
            text = path.read_text(encoding="utf-8") if name.startswith("book/api") else ""
            found[name] = re.findall(r'id="((?:module-)?rkf\.[\w.]+)"', text)
    return found


def write_interface(site):
    parts = {
        "names": public_names(site),
        "flags": interface.flags(),
        "parameters": interface.parameters(),
        "addresses": addresses(site),
    }
    blocks = []
    for title, part in parts.items():  # one entry a line
        entries = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        blocks.append(f' "{title}": {{\n' + ",\n".join(entries) + "\n }")
    Path("interface.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")


def command(words):
    assert cli.main(words.split()) == 0


def write_models():
    """Model files and pickles, with the estimates that each gave on one record."""
    A = np.array([[0.9, 0.2, 0.1], [0, 0.5, 0.1], [0, 0, -0.3]])
    parts = dict(C=[[1, 0, 0], [1, 1, 0]], Q=[1, 2, 3], R=[[1, 0.2], [0.2, 1]], x0=[1, 2, 3], P0=2)
    model = rkf.Model(A=A, **parts)
    y = rkf.simulate(model, 40, seed=0).y.round(3)
    y[3, 0] = y[7] = np.nan
    np.savetxt("readings.csv", y, "%g", ",", header="a,b", comments="")
    models = {
        "model": model,
        "sparse": model.replace(A=sparse.csr_array(A), diffuse=[0]),
        "varying": model.replace(A=[A * (1 - k / 100) for k in range(40)]),
        "continuous": rkf.ContinuousModel(A=A - np.eye(3), E=np.diag([1, 2, 3]), dt=0.5, **parts),
    }
    for kind in "npz", "mat":
        for name, one in models.items():
            io.save_model(one, f"{name}.{kind}")
        command(f"reduce model.{kind} --order 2 -o reduced.{kind}")
        command(f"fit model.{kind} readings.csv -o fitted.{kind}")
    for kind in "npz", "mat", "csv":
        command(f"filter model.npz readings.csv --std --ahead 2 -o estimates.{kind}")

    target = np.eye(1, 3)
    filters = {
        "kalman": rkf.KalmanFilter(model),
        "diffuse": rkf.KalmanFilter(models["sparse"]),
        "steady": rkf.KalmanFilter(model).steady(),
        "balanced": rkf.BalancedFilter(model, 2),
        "reduced-model": rkf.ReducedModelFilter(models["continuous"], 2),
        "localized": rkf.LocalizedFilter(model, [0, 1], "closed-loop"),
        "residual": rkf.ResidualBalancedFilter(model, [0, 1], 1),
        "static": rkf.StaticFilter(model),
        "fixed": rkf.FixedGainFilter(model, np.eye(3, 2) / 2),
        "constrained": rkf.ConstrainedFilter(model, target.T),
        "projection": rkf.OptimalProjectionFilter(model, target, "steady"),
        "subspace": rkf.SubspaceFilter(model, 1, target),
        "extended": rkf.ExtendedKalmanFilter(
            lorenz63.model(substeps=1).replace(C=np.eye(2, 3), R=400)
        ),
        "ensemble": rkf.EnsembleFilter(
            model.replace(R=1), 5, localization=np.ones((3, 2)), analysis="local"
        ),
        "reduced-rank": rkf.ReducedRankFilter(model, 2),
    }
    del models["varying"]  # which holds a function that cannot be pickled
    Path("models.pickle").write_bytes(pickle.dumps(models))
    Path("filters.pickle").write_bytes(pickle.dumps(filters))
    for path in [*Path().glob("*.npz"), *Path().glob("*.mat")]:
        if path.stem != "estimates":
            filters[path.name] = rkf.KalmanFilter(io.load_model(path))
    last = {name: filters[name].run(y).forecast[[1, -1]].tolist() for name in sorted(filters)}
    lines = (f" {json.dumps(name)}: {json.dumps(rows)}" for name, rows in last.items())
    Path("forecasts.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def write_results():
    with TemporaryDirectory() as scratch:
        assert cli.main(["run", "gaussians", "-o", scratch]) == 0
        shutil.copy(Path(scratch, "results.json"), ".")


def write_course(course):
    """What marking needs of a built course, a student's work, and the marks that it got."""
    kept = [f"teacher/solutions/{name}.ipynb" for name in LABS]
    for name in [*kept, "teacher/seed.txt", "teacher/route.txt"]:
        Path("course", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(course / name, Path("course", name))
    home = Path("submissions/ada")
    home.mkdir(parents=True)
    for name in LABS:
        lab = nbformat.read(course / f"student/labs/{name}.ipynb", 4)
        solved = nbformat.read(course / f"teacher/solutions/{name}.ipynb", 4)
        solutions = {cell.id: cell.source for cell in solved.cells}
        for cell in lab.cells:
            if "answer" in cell.metadata.get("tags", ()):
                cell.source = "A written answer."
            elif cell.cell_type == "code":
                cell.source = re.sub(r" *# (BEGIN|END) SOLUTION\n?", "", solutions[cell.id])
        NotebookClient(lab, record_timing=False, resources={"metadata": {"path": home}}).execute()
        for cell in lab.cells:  # the figures would be most of the file
            if cell.cell_type == "code":
                cell.outputs = [out for out in cell.outputs if out.output_type == "stream"]
        nbformat.write(lab, home / f"{name}.ipynb")

    command("mark submissions -o marks.csv --course course")
    shutil.rmtree("marks-notebooks")
    with open("marks.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    with open("marks.csv", "w", encoding="utf-8", newline="") as file:
        table = csv.DictWriter(file, rows[0], lineterminator="\n")
        table.writeheader()
        table.writerows(row | {"hand_mark": "0.5" * (row["by_hand"] == "1")} for row in rows)
    command("totals marks.csv -o final.csv")


if __name__ == "__main__":
    folder, site, course = (Path(word).resolve() for word in sys.argv[1:])
    folder.mkdir()
    with contextlib.chdir(folder):
        write_interface(site)
        write_models()
        write_results()
        write_course(course)
