"""One chapter over a grid of parameters."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib.figure import Figure

from rkf import __version__
from rkf.support.files import write_rows
from rkf.support.progress import bar, tell
from rkf_companion.book import export, parameters, style
from rkf_companion.book.chapters import Chapter, unknown
from rkf_companion.book.execute import ChapterError, in_parallel
from rkf_companion.book.outputs import LEDGER, require_free, store, written
from rkf_companion.book.page import number
from rkf_companion.book.run import read_results, run

MOST_POINTS = 10_000
Point = dict[str, Any]


def grid(chapter: Chapter, given: Mapping[str, Any]) -> list[Point]:
    """Every combination. A parameter that is itself a list is swept by a list of lists."""
    known, axes, count = chapter.parameters, [], 1
    for name, value in given.items():
        options = parameters.as_list(name, value)
        nested = all(isinstance(option, list) for option in options)
        if name in known and isinstance(known[name].default, list) and not nested:
            options = [options]
        if not options:
            raise ValueError(f"{name} has no values; expected at least one")
        axes.append([parameters.typed(chapter, {name: option})[name] for option in options])
        count *= len(options)
    if not axes or count > MOST_POINTS:
        raise ValueError(f"expected 1 to {MOST_POINTS} points, from -p name=1,2,3 or a file")
    points = (dict(zip(given, values, strict=True)) for values in product(*axes))
    return list({repr(point): point for point in points}.values())


def _key(chapter: Chapter, point: Point) -> str:
    """The point's folder. It changes with the chapter's code, so no stale result is resumed."""
    identity = json.dumps([__version__, chapter.code, point], sort_keys=True)
    return hashlib.sha256(identity.encode()).hexdigest()[:12]


def run_point(name: str, point: Point, key: str, figures: Sequence[str] = ()) -> dict[str, bytes]:
    """The files of one run, by name, so that the worker need share no disk with us."""
    if _key(Chapter(name), point) != key:
        return {"error.txt": b"the worker has another version of rkf or of the chapter"}
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        try:
            run(Chapter(name), point, folder, progress=False, figures=figures)
        except (RuntimeError, OSError) as error:
            (folder / "error.txt").write_text(str(error), encoding="utf-8")
        files = (path for path in folder.rglob("*") if path.is_file() and path.name != LEDGER)
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _on_dask(address: str, tasks: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=10)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}") from None
    with client:
        if not client.nthreads():
            tell("Waiting for the scheduler to have a worker")
        futures = {client.submit(run_point, *task, pure=False): i for i, task in enumerate(tasks)}
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except Exception as error:  # whatever befell the worker, the other points go on
                yield futures[future], {"error.txt": f"{type(error).__name__}: {error}".encode()}


def sweep(
    chapter: Chapter,
    points: Sequence[Point],
    folder: Path,
    *,
    plotted: Sequence[str] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    figures: Sequence[str] = (),
) -> None:
    """Run the points that have no result yet, and gather all in sweep.csv, .tex and .png.

    Every picture is also drawn in each format that ``figures`` names: "pdf", "svg".
    """
    figures = export.formats(figures)
    kinds = ["png", *figures]
    if not (folder / "points").is_dir():
        require_free(folder, [f"sweep.{kind}" for kind in ("csv", "tex", *kinds)])
    homes = [folder / "points" / _key(chapter, point) for point in points]
    waiting = [i for i, home in enumerate(homes) if not _is_done(home, figures)]
    tell(f"{len(points)} points, of which {len(points) - len(waiting)} are done already")
    tasks = [(chapter.name, points[i], homes[i].name, figures) for i in waiting]
    finished = _on_dask(scheduler, tasks) if scheduler else in_parallel(run_point, tasks, jobs)
    with bar("Points", len(tasks), "point") as advance:
        for index, files in finished if tasks else ():
            home, point = homes[waiting[index]], points[waiting[index]]
            safe = {name: data for name, data in files.items() if _inside(home, name)}
            store(home, safe, stale=["error.txt", f"{chapter.name}.partial.ipynb"])
            if "error.txt" in files:
                values = ", ".join(f"{name}={value}" for name, value in point.items())
                tell(f"{values}: {files['error.txt'].decode()}")
            advance()

    rows = [_row(point, home) for point, home in zip(points, homes, strict=True)]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    table = io.StringIO()
    write_rows(table, [columns, *([row.get(c, "") for c in columns] for row in rows)])
    store(folder, {"sweep.csv": table.getvalue().encode()})  # also if the plot is refused
    summary = _summary(rows, list(points[0]), plotted, kinds)
    earlier = written(folder, [f"sweep.{kind}" for kind in ("tex", *export.FORMATS)])
    store(folder, summary, stale=["sweep.png", *earlier])
    if failed := sum(row["status"] == "failed" for row in rows):
        raise ChapterError(f"{failed} of {len(rows)} points failed; see {folder / 'sweep.csv'}")


def _is_done(home: Path, figures: Sequence[str]) -> bool:
    """Whether a point has a result, with its figures in these formats."""
    found = read_results(home)
    return found is not None and set(figures) <= {Path(n).suffix[1:] for n in found["figures"]}


def _inside(home: Path, name: str) -> bool:
    return (home / name).resolve().is_relative_to(home.resolve())


def _flat(prefix: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict | list):
        yield prefix, value
        return
    for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
        yield from _flat(f"{prefix}.{key}" if prefix else str(key), entry)


def _row(point: Point, home: Path) -> dict[str, Any]:
    found = read_results(home)
    row = {name: str(v) if isinstance(v, list) else v for name, v in point.items()}
    row |= {"status": "done" if found else "failed", "folder": f"points/{home.name}", "error": ""}
    if found is None:
        return row | {"error": (home / "error.txt").read_text(encoding="utf-8")}
    verdicts = {f"verdict: {claim['item']}": claim["verdict"] for claim in found["verdicts"]}
    return row | dict(_flat("", found["values"])) | verdicts


def _summary(
    rows: list[dict[str, Any]], names: list[str], plotted: Sequence[str], kinds: Sequence[str]
) -> dict[str, bytes]:
    """The chosen values, or else the first six that change, as a LaTeX table and as pictures."""
    done = [row for row in rows if row["status"] == "done"]
    if not done:
        return {}
    values = [k for k, v in done[0].items() if k not in names and isinstance(v, int | float)]
    for name in plotted:
        if name not in values:
            raise unknown("value", name, values)
    changing = [k for k in values if len({f"{row.get(k) or 0:.9g}" for row in done}) > 1]
    shown = list(plotted) or (changing or values)[:6]
    table = [list(map(export.literal, names + shown))]
    for row in done:
        found = [row.get(name) for name in shown]
        entries = [number(x, 4) if isinstance(x, float) else "–" if x is None else x for x in found]
        table.append([export.literal(str(x)) for x in [*map(row.get, names), *entries]])
    figure = _plot(rows, names, shown)
    pictures = {f"sweep.{kind}": export.drawn(figure, kind) for kind in kinds}
    return pictures | {"sweep.tex": export.latex(table).encode()}


def _plot(rows: list[dict[str, Any]], names: list[str], shown: Sequence[str]) -> Figure:
    """Some values against the first parameter that varies, with a line for the others' values."""
    done = [row for row in rows if row["status"] == "done"]
    across, *others = [name for name in names if len({row[name] for row in rows}) > 1] or names[:1]
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in sorted(done, key=lambda row: row[across]):
        lines.setdefault(", ".join(f"{name} = {row[name]}" for name in others), []).append(row)

    style.use()
    width = min(len(shown), 3) or 1
    height = -(-len(shown) // width) or 1
    figure = Figure(figsize=(1 + 3 * width, 0.6 + 2.6 * height))
    for i, name in enumerate(shown, 1):
        ax = figure.add_subplot(height, width, i)
        for label, line in lines.items():
            heights = [float("nan") if row.get(name) is None else row[name] for row in line]
            ax.plot([row[across] for row in line], heights, "o-", label=label.replace("$", r"\$"))
        ax.set(xlabel=across, title=name)
    if others and shown:
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=width)
    return figure
