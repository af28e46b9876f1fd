"""The pages in a course's folders, with links to the files that are beside them."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection
from html import unescape

from rkf_companion.book import standalone, student
from rkf_companion.book.chapters import ROOT, Lab
from rkf_companion.book.results import markdown_table
from rkf_companion.course import problems
from rkf_companion.course.routes import FULL, Route, in_words, lecture_of

_PAGES = {
    "student": ("start", "install", "labs", "syllabus", "projects"),
    "teacher": ("teaching", "setting", "marking"),
}
_OPENING = "## Opening them\n\n[Start here](start.md) says how to install and open them.\n\n"


def build(route: Route, files: Collection[str]) -> dict[str, bytes]:
    """The pages by their paths, for a course that also has these files."""
    pages = {f"{n}.md": f"{folder}/{n}.html" for folder, names in _PAGES.items() for n in names}
    handed = [path for path in files if path.startswith("student/")]
    # Each file by the name under which a page in book/ links to it.
    places = pages | {
        path.removeprefix("student/").replace("chapters/", "../notebooks/"): path for path in handed
    }
    made = {}
    for name, path in pages.items():
        folder, source = posixpath.dirname(path), _source(name, route)
        links = {
            target: posixpath.relpath(place, folder)
            for target, place in places.items()
            if folder == "teacher" or place.startswith("student/")
        }
        body = re.sub(r"<(h[23])>(.*?)</\1>", _anchored, standalone.prose(source, links=links))
        made[path] = standalone.page(source.partition("\n")[0].removeprefix("# "), body).encode()
    return made


def _source(name: str, route: Route) -> str:
    """A page of the site, less what is untrue of a folder that a class is given."""
    if name == "start.md":
        source = (ROOT / "book" / "labs" / "start.txt").read_text(encoding="utf-8")
        return source.replace("<<route>>", _about(route)).replace("<<plan>>", _plan(route))
    source = (ROOT / "book" / name).read_text(encoding="utf-8")
    if name == "labs.md":
        return re.sub(r"(?ms)^## Opening them\n.*?(?=^## )", _OPENING, source)
    if name == "syllabus.md" and route != FULL:
        entry = re.compile(r"(?ms)^## Lecture (\d+):.*?(?=^## |\Z)")
        source = entry.sub(lambda found: found[0] * (int(found[1]) in route.known), source)
        note = "This page outlines the full course, and then describes only your lectures."
        return source.replace("\n", f"\n\n> {_about(route)} {note}\n", 1)
    return source


def _about(route: Route) -> str:
    if route == FULL:
        return f"Your class takes the full course, which is {in_words(route.given)}."
    words = f"Your class takes the {route.name} route, which is {in_words(route.given)}."
    if route.read:
        words += f" You should also read the chapter of {in_words(route.read)} by yourself."
    return f"{words} Lectures and problem sets keep their numbers from the full course."


def _plan(route: Route) -> str:
    """A table of the labs, with each problem set after the last lecture that it needs."""
    sets: dict[int, list[str]] = {}
    for folder, sources in problems.papers(route).items():
        if not problems.is_exam(folder):
            last = max(lecture for source in sources for lecture in source.lectures)
            after = min((n for n in route.given if n >= last), default=max(route.given))
            path = f"problems/{folder.name}"
            links = f"[{folder.name}]({path}.ipynb) ([to print]({path}.html))"
            sets.setdefault(after, []).append(links)
    rows = []
    for lab in route.among(student.labs()):
        number, title = lecture_of(lab), Lab(lab.stem).title.partition(": ")[2]
        rows.append([number, f"[{title}](labs/{lab.name})", ", ".join(sets.get(number, []))])
    return markdown_table(["Lecture", "Its lab", "Then the problem set"], rows)


def _anchored(heading: re.Match[str]) -> str:
    """A heading with the name that the site gives it, so that a link can lead to it."""
    level, words = heading.groups()
    name = re.sub(r"<.*?>|[^\w -]", "", unescape(words)).lower().replace(" ", "-")
    return f'<{level} id="{name}">{words}</{level}>'
