"""The commands for a course. Each loads its own tools, so that all start quickly."""

from __future__ import annotations

from argparse import Namespace


def course(args: Namespace) -> None:
    """``rkf course``."""
    from rkf_companion.book import parameters
    from rkf_companion.course import build

    edition = parameters.edition(args.file) if args.file else {}
    build.build(args.output, edition, seed=args.seed, route=args.route, jobs=args.jobs)
    print(args.output)


def lab(args: Namespace) -> None:
    """``rkf lab``."""
    from rkf_companion.course import workspace

    if args.copy_only:
        workspace.fill(args.output)
    else:
        workspace.open_jupyter(args.output, args.options)


def mark(args: Namespace) -> None:
    """``rkf mark``."""
    from rkf_companion.course import marking

    marking.mark(args.submissions, args.output, course=args.course, timeout=args.timeout)


def totals(args: Namespace) -> None:
    """``rkf totals``."""
    from rkf_companion.course.totals import totals

    totals(args.tables, args.output)
    print(args.output)
