"""The commands that work on the book. Each loads its own tools, so that all start quickly."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from rkf_companion.book.chapters import all_claims, chapter, chapters


def list_chapters(args: Namespace) -> None:
    """``rkf list``."""
    for found in [chapter(name) for name in args.chapters] or chapters():
        print(f"{found.name}: {found.title}")
        for name, (default, meaning) in found.parameters.items():
            print(f"    {f'{name} = {default!r}':<36} {meaning}")


def claims(args: Namespace) -> None:
    """``rkf claims``."""
    found = all_claims()
    if args.json:
        print(json.dumps(found, indent=2))
        return
    width = max(len(claim["item"]) for claim in found)
    for claim in found:
        print(f"{claim['paper']:<16} {claim['item']:<{width}}  {claim['verdict']}")


def book(args: Namespace) -> None:
    """``rkf book``."""
    from rkf_companion.book import parameters, site

    built = site.build(
        args.output or Path("_build/student" if args.student else "_build"),
        parameters.edition(args.file) if args.file else {},
        stored=args.stored,
        students=args.student,
        pdf=args.pdf,
        repository=args.repository,
        jobs=args.jobs,
    )
    print(built)


def refresh(args: Namespace) -> None:
    """``rkf refresh``."""
    from rkf_companion.book import execute

    found = [chapter(name) for name in args.chapters] or chapters()
    execute.refresh(found, args.jobs, changed=args.changed)


def _given(args: Namespace) -> dict[str, Any]:
    from rkf_companion.book import parameters

    from_file = parameters.read_file(args.file) if args.file else {}
    return from_file | parameters.assignments(args.parameters)


def run(args: Namespace) -> None:
    """``rkf run``."""
    from rkf_companion.book import parameters, run

    found = chapter(args.chapter)
    folder = args.output or Path("runs", found.name)
    run.run(found, parameters.typed(found, _given(args)), folder, figures=args.figures)
    print(folder / f"{found.name}.html")


def sweep(args: Namespace) -> None:
    """``rkf sweep``."""
    from rkf_companion.book import sweep

    found = chapter(args.chapter)
    folder = args.output or Path("runs", f"{found.name}-sweep")
    options = {"plotted": args.value, "jobs": args.jobs, "scheduler": args.scheduler}
    sweep.sweep(found, sweep.grid(found, _given(args)), folder, figures=args.figures, **options)
    print(folder / "sweep.csv")
