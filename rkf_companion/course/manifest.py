"""The seed and the route of a course's folder, which no later build may change.

Work that has been handed out can be marked only with the same problems.
"""

from __future__ import annotations

import secrets
from pathlib import Path

from rkf_companion.course import problems, routes
from rkf_companion.course.routes import Route

SEED = "teacher/seed.txt"
_ELSEWHERE = "build in a new folder, with `rkf course -o FOLDER`"


def files(seed: int, route: Route) -> dict[str, bytes]:
    """The files that record them. The students' tells `rkf lab` which labs are theirs."""
    names = [f"{folder}/{routes.RECORD}" for folder in ("teacher", "student")]
    return {SEED: f"{seed}\n".encode()} | dict.fromkeys(names, f"{route.name}\n".encode())


def settle(output: Path, seed: int | None, name: str | None) -> tuple[int, Route]:
    """The seed and the route to build with: those of the course in a folder, if it holds one."""
    if seed is not None and seed < 0:
        raise ValueError(f"the seed is {seed}; expected a whole number from 0 up")
    route = None if name is None else routes.named(name)
    if not any((output / sign).exists() for sign in (SEED, "teacher/problems", "student/problems")):
        return secrets.randbits(63) if seed is None else seed, route or routes.FULL
    its_seed, its_route = _recorded(output)
    for what, given, its in [("seed", seed, its_seed), ("route", name, its_route.name)]:
        if given not in (None, its):
            raise ValueError(
                f"{output} holds a course with the {what} {its}, not {given}, and its problems may "
                f"have been handed out. Leave out the {what} to rebuild it, or {_ELSEWHERE}"
            )
    return its_seed, its_route


def _recorded(output: Path) -> tuple[int, Route]:
    """What the folder's records say, provided that its marking schemes bear them out."""
    words = _read(output / SEED).strip() if (output / SEED).exists() else ""
    route = routes.of_folder(output / "teacher")
    schemes = map(_read, output.glob("teacher/problems/*-scheme.html"))
    if words.isdecimal() and all(problems.stamp(int(words), route) in page for page in schemes):
        return int(words), route
    raise ValueError(
        f"{output} holds a course, but {SEED} or teacher/{routes.RECORD} is missing or has been "
        f"changed. Put back what the head of a marking scheme says, or {_ELSEWHERE}"
    )


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8-sig", errors="replace")
