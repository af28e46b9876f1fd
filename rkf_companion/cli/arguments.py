"""The arguments of every command."""

from __future__ import annotations

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from rkf import __version__

METHODS = (
    *("kalman", "smoother", "balanced", "reduced-model", "localized", "residual-balanced"),
    *("static", "optimal-projection", "subspace", "constrained", "adaptive", "ensemble"),
    *("reduced-rank", "downdate", "none"),
)
_WITHIN = {
    "type": float,
    "metavar": "FRACTION",
    "help": "take the lowest order whose error is this near the Kalman filter's, such as 0.05",
}


def parser() -> ArgumentParser:
    """The parser. Each command names the function that carries it out."""
    top = ArgumentParser(prog="rkf", description="Reduced-order Kalman filters, and their book.")
    top.add_argument("--version", action="version", version=f"rkf {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, action: str, summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(action=action)
        return sub.add_argument

    jobs = {"type": int, "metavar": "N", "help": "processes to use (default: up to 4)"}

    add = command("list", "book_commands.list_chapters", "show the chapters and their parameters")
    add("chapters", nargs="*", metavar="CHAPTER", help="default: all")

    def rerun(name: str, summary: str, meaning: str) -> Any:
        add = command(name, f"book_commands.{name}", summary)
        add("chapter", metavar="CHAPTER")
        several = {"action": "append", "default": [], "dest": "parameters"}
        add("-p", "--parameter", metavar="NAME=VALUE", help=meaning, **several)
        add("-f", "--file", type=Path, help="the same as YAML; -p overrides it")
        add("-o", "--output", type=Path, metavar="DIR", help="default: a folder below runs/")
        vector = {"action": "append", "default": [], "metavar": "FORMAT"}
        add("--figures", help="pdf, svg or pdf,svg, as well as PNG", **vector)
        return add

    rerun("run", "run one chapter with your parameters", "a parameter, such as n_local=10")
    add = rerun("sweep", "run one chapter over a grid", "an axis, such as n_local=5,10,15")
    add("--value", action="append", default=[], metavar="NAME", help="a column of the CSV to plot")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("-j", "--jobs", **jobs)

    add = command("book", "book_commands.book", "run every chapter and build the site")
    add("-f", "--file", type=Path, help="YAML of 'chapter: {name: value}' for another edition")
    add("-o", "--output", type=Path, metavar="DIR", help="build into DIR/html (default: _build)")
    add("--stored", action="store_true", help="run only the chapters that the file changes")
    add("--student", action="store_true", help="no solutions; blank labs in DIR/labs")
    add("--pdf", action="store_true", help="build DIR/book.pdf in place of the site")
    add("--repository", metavar="URL", help="the book's GitHub address, for Binder and Colab")
    add("-j", "--jobs", **jobs)

    add = command("claims", "book_commands.claims", "show the papers' claims and our verdicts")
    add("--json", action="store_true", help="with statements, evidence and assumptions")

    add = command("refresh", "book_commands.refresh", "make and run the chapters' notebooks")
    add("chapters", nargs="*", metavar="CHAPTER", help="default: all")
    add("--changed", action="store_true", help="run only those whose code has changed")
    add("-j", "--jobs", **jobs)

    add = command("reduce", "reduce.reduce", "show a model's Hankel values, and reduce it")
    _model_options(add)
    add("--order", type=int, help="states to keep (default: from --tol)")
    add("--tol", type=float, help="error bound, as a fraction of the largest value (default 0.01)")
    add("--target", help="states, or a matrix in MODEL, that the basis is to serve")
    add("--weighted", action="store_true", help="weigh the sensors by their noise, as filters do")
    add("--within", **_WITHIN)
    add("--json", action="store_true", help="print JSON")
    add("-o", "--output", type=Path, metavar="FILE", help="save the reduced model: .npz or .mat")

    add = command(
        "filter", "model_commands.filter_readings", "run a filter on your model and readings"
    )
    _model_options(add)
    _filter_options(add)
    _table_options(add)

    add = command("fit", "fit.fit_noises", "find a model's Q and R from your readings")
    _model_options(add)
    _fit_options(add)
    _table_options(add)

    add = command("lab", "course_commands.lab", "open your copies of the labs and chapters")
    mine = {"type": Path, "metavar": "DIR", "default": Path("my-course")}
    add("-o", "--output", help="the folder to work in (default: my-course)", **mine)
    add("--copy-only", action="store_true", help="fill the folder, and do not start JupyterLab")
    add("options", nargs="*", metavar="OPTION", help="for JupyterLab, after --")

    built = {"type": Path, "metavar": "DIR", "default": Path("_build/course")}
    add = command("course", "course_commands.course", "build the slides, labs, problems and exam")
    add("-f", "--file", type=Path, help="YAML of 'chapter: {name: value}' for another edition")
    add("-o", "--output", help="default: _build/course", **built)
    add("--seed", type=int, help="for the problems' numbers (default: DIR's, or a new secret one)")
    add("--route", help="full, control or geoscience, as in the syllabus (default: DIR's, or full)")
    add("-j", "--jobs", **jobs)

    add = command("mark", "course_commands.mark", "run students' notebooks, and mark them")
    add("submissions", type=Path, metavar="FOLDER", help="their code is run with your rights")
    add("-o", "--output", type=Path, default=Path("marks.csv"), help="default: marks.csv")
    add("--course", help="as it was handed out (default: _build/course)", **built)
    add("--timeout", type=float, default=60, metavar="SECONDS", help="for a cell (default: 60)")

    add = command("totals", "course_commands.totals", "add up the marks, one row for each student")
    add("tables", nargs="+", type=Path, metavar="TABLE", help="from rkf mark, with your hand marks")
    add("-o", "--output", type=Path, default=Path("final.csv"), help="default: final.csv")
    return top


def _model_options(add: Any) -> None:
    add("model", type=Path, metavar="MODEL", help=".mat, .npz, or a folder of Matrix Market files")
    add("--continuous", action="store_true", help="the matrices are in continuous time")
    add("--dt", type=float, help="the same, to be sampled at this interval")
    for name, meaning in (("Q", "process noise"), ("R", "sensor noise"), ("P0", "the first state")):
        summary = f"covariance of {meaning}: a multiple of I, or a diagonal such as 1,2"
        summary += '; or "stationary"' * (name == "P0")
        add(f"--{name}", f"--{name.lower()}", dest=name, help=summary)
    add("--G", metavar="NAME", help="the matrix in MODEL through which the noise enters, such as B")
    add("--x0", help="mean of the first state")
    drives = ["noise", "B", "both", "all", "identity"]
    add("--inputs", choices=drives, help="what balancing is driven by; all includes the start")
    add("--input-size", type=float, metavar="SIZE", help="the typical size of u, for balancing")
    add("--plot", type=Path, metavar="FILE", help="save a picture: .png, .pdf or .svg")


def _record_options(add: Any) -> None:
    add("data", type=Path, metavar="DATA", help="readings, one row a step: text or .xlsx")
    unknown = "nothing is known of the first state, or of these entries of it: 0-4,7"
    add("--diffuse", nargs="?", const="all", metavar="STATES", help=unknown)
    add("--u", metavar="FILE_OR_NUMBER", help="the known inputs")
    add("--u-columns", metavar="NAMES", help="their columns, in that file or else in DATA")


def _fit_options(add: Any) -> None:
    _record_options(add)
    add("-o", "--output", type=Path, metavar="FILE", help="save the fitted model: .npz or .mat")
    for name in "QR":
        summary = f"fit one factor on {name} (the default), each of its variances, or nothing"
        ways = {"choices": ["scale", "diagonal", "none"], "default": "scale", "help": summary}
        add(f"--fit-{name}", f"--fit-{name.lower()}", dest=f"fit_{name}", **ways)
    add("--order", type=int, help="fit through a reduced model of this order")
    add("--max-evaluations", type=int, metavar="N", help="give up after this many runs")
    add("--json", action="store_true", help="print JSON")


def _filter_options(add: Any) -> None:
    _record_options(add)
    kinds = ".csv, .tsv, .xlsx, .npz, .mat, or packed as in .csv.gz (default: print CSV)"
    add("-o", "--output", type=Path, metavar="FILE", help=kinds)
    add("--method", choices=METHODS, default="kalman", metavar="NAME", help=", ".join(METHODS))
    add("--order", type=int, help="order, rank or ensemble size; makes the smoother a reduced one")
    add("--within", **_WITHIN)
    add("--local", metavar="STATES", help="the local states, counted from 0: 0-4,7")
    add("--complement", choices=["open-loop", "closed-loop"], help="for the localized filter")
    add("--target", help="states, or a matrix in MODEL (default: L)")
    add("--injection", help="states, or a matrix in MODEL (default: Gamma)")
    add("--form", choices=["one-step", "two-step", "steady"], help="for an estimator of a target")
    add("--z", type=Path, metavar="FILE", help="readings of the target, for the adaptive one")
    add("--update", choices=["gradient", "rls"], help="for the adaptive estimator")
    add("--inflation", type=float, help="for the ensemble")
    add("--seed", type=int, help="for the ensemble")
    add("--steady", action="store_true", help="use the limiting gain from the start")
    add("--ahead", type=int, metavar="N", help="go on to forecast N steps, and their readings")
    add("--keep", metavar="STATES", help="write only these estimates")
    add("--std", action="store_true", help="add the true standard deviations of the errors")
    believed = "like --std, but those that the filter believes; also for the bands of --plot"
    add("--believed-std", action="store_true", help=believed)


def _table_options(add: Any) -> None:
    add("--columns", metavar="NAMES", help="the sensors' columns, by heading or number from 1")
    add("--time-column", metavar="NAME", help="by heading or number; several, or none")
    add("--delimiter", help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", help="such as cp1251")
    add("--sheet", help="of a workbook")
    add("--skip-rows", type=int, metavar="N", help="lines above the first row of readings")
    add("--blank-rows", choices=["skip", "missing"], help="what a blank row means")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="of a date such as 01/02/03")
    marks = {"action": "append", "metavar": "MARKS"}
    add("--missing", help="what stands for no reading, as in --missing=-200,ERR; or none", **marks)
    add("--u-missing", help="the same for the inputs (default: as --missing)", **marks)
