"""From tables of marks, with the lecturer's own filled in, to one row for each student."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import permutations
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from rkf.support.files import write_csv
from rkf.support.progress import tell
from rkf_companion.course import marksheet, names, submissions
from rkf_companion.course.marksheet import Line

_GAPS = "unmarked", "duplicate", "missing"  # words, since an empty cell would pass for zero
_LAST = ["note", "joined"]


class _Work(NamedTuple):
    """One submitted file, with its questions added up."""

    first: Line
    mark: float
    out_of: float
    waiting: list[Line]


def totals(tables: Sequence[Path], output: Path) -> None:
    """Add up the tables that `mark` wrote, with ``hand_mark`` in place of ``mark`` where given.

    Where no total can be given, a word stands in its place and the column ``note`` says why.
    """
    _check_output(output)
    once = {path.resolve(): path for path in tables}.values()
    lines = [line for path in once for line in marksheet.read(path)]
    students, notes = _students(lines)
    files: dict[tuple[str, str, Path, str], list[Line]] = defaultdict(list)
    joined: dict[str, set[str]] = defaultdict(set)
    marked = {student for student, line in zip(students, lines, strict=True) if line["assignment"]}
    for student, line in zip(students, lines, strict=True):
        if line["assignment"]:
            files[student, line["assignment"], line.table, line["file"]].append(line)
        elif line["hand_mark"] or line["mark"] or line["out_of"]:
            raise ValueError(f"{line} has a mark; expected its assignment and out_of as well")
        elif student not in marked or not line["warning"].startswith(submissions.NO_WORK):
            notes[student].append(f"{line['file']} has no marks ({line['warning']})")
        joined[student].add(line["student"])
    works: dict[tuple[str, str], list[_Work]] = defaultdict(list)
    for (student, assignment, _, _), questions in files.items():
        works[student, assignment].append(_added(questions))
    if not (sizes := _sizes(work for found in works.values() for work in found)):
        raise ValueError(f"there are no marks in {', '.join(map(str, once))}; expected some")
    for student, other in _alike(joined):
        notes[student].append(f"may be the same student as {other}; if so, spell them alike")
    for assignment, other in _alike(sizes):
        tell(f"The assignment {assignment} may be the same as {other}; if so, spell them alike.")

    rows = [["student", *(f"{name} (out of {size})" for name, size in sizes.items()), *_LAST]]
    count: Counter[str] = Counter()
    for student in sorted(joined, key=str.casefold):
        marks = [_total(works[student, assignment], notes[student]) for assignment in sizes]
        count.update(marks)
        several = sorted(joined[student]) * (len(joined[student]) > 1)
        rows.append([student, *marks, "; ".join(notes[student]), ", ".join(several)])
        for note in notes[student]:
            tell(f"{student}: {note}")
    write_csv(output, rows)
    if merged := sum(bool(row[-1]) for row in rows[1:]):
        tell(f"Students joined by name: {merged}. Check the column `joined` if two share a name.")
    gaps = "".join(f", {count[word]} {word}" for word in _GAPS if count[word])
    tell(f"Totals: {count.total() - sum(count[word] for word in _GAPS)} complete{gaps}.")


def _students(lines: list[Line]) -> tuple[list[str], dict[str, list[str]]]:
    """Whose each row is, and notes on names. A platform's number goes unless the name is shared."""
    accounts = []
    for line in lines:
        if not line["student"]:
            raise ValueError(f"{line} has no student; expected a name")
        found = names.account(PurePosixPath(line["file"]))
        as_read = found and line["student"] in (found.numbered, found.lasting and found.name)
        accounts.append(found if as_read else None)  # a name that the lecturer typed is kept
    numbers = defaultdict(set)
    for line, found in zip(lines, accounts, strict=True):
        if found and (found.lasting or line["assignment"]):
            numbers[found.name, "" if found.lasting else line["assignment"]].add(found.number)
    shared = {name for (name, _), found in numbers.items() if len(found) > 1}
    bare = {found.numbered: found.name for found in accounts if found}
    students, notes = [], defaultdict(list)
    for line, found in zip(lines, accounts, strict=True):
        student = found.numbered if found else line["student"]
        if (name := bare.get(student, student)) in shared:
            notes[student] = [f"kept apart from another {name}, who has a different number"]
        elif "?" in (student := name):
            notes[student] = ["letters were lost in saving, so this may be more than one student"]
        students.append(student)
    return students, notes


def _alike(spellings: Iterable[str]) -> list[tuple[str, str]]:
    """The pairs, both ways round, that differ only in case, accents, spaces or punctuation."""
    groups = defaultdict(list)
    for words in spellings:
        letters = filter(str.isalnum, unicodedata.normalize("NFKD", words.casefold()))
        groups["".join(letters)].append(words)
    return [pair for group in groups.values() for pair in permutations(group, 2)]


def _added(questions: list[Line]) -> _Work:
    mark, size, waiting = 0.0, 0.0, []
    seen: dict[str, Line] = {}
    for line in questions:
        if (other := seen.setdefault(line["question"], line)) is not line:
            raise ValueError(f"{line} repeats row {other.number}; expected each question once")
        out_of = line.figure("out_of")
        given = line.figure("hand_mark" if line["hand_mark"] else "mark", out_of)
        if given is None:
            waiting.append(line)
        elif out_of is None:
            raise ValueError(f"{line} has a mark; expected its out_of as well")
        mark, size = mark + (given or 0), size + (out_of or 0)
    return _Work(questions[0], mark, size, waiting)


def _sizes(works: Iterable[_Work]) -> dict[str, str]:
    """What each assignment is out of. A row that was deleted must not pass for a zero."""
    sizes = {}
    assignments = defaultdict(list)
    for work in works:
        assignments[work.first["assignment"]].append(work)
    for name, found in sorted(assignments.items()):
        stated = [work.first.figure("assignment_out_of") or work.out_of for work in found]
        size = max(stated)
        if clash := [w for w, own in zip(found, stated, strict=True) if 0 < own < size - 1e-9]:
            raise ValueError(
                f"{found[stated.index(size)].first} is out of {size:g}, but {clash[0].first} is "
                f"out of {clash[0].out_of:g}; expected one total. Is one mistyped, or marked "
                "against another route's course?"
            )
        for work in found:
            if work.out_of and f"{work.out_of:g}" != f"{size:g}":
                raise ValueError(
                    f"{work.first}: the rows of this submission are out of {work.out_of:g}; "
                    f"expected {size:g}. Were some deleted, or changed in student or out_of?"
                )
        sizes[name] = f"{size:g}" if size else "?"
    return sizes


def _total(works: list[_Work], notes: list[str]) -> str:
    """One student's mark for one assignment. What the lecturer should know goes into the notes."""
    if not works:
        return "missing"
    first, mark, _, waiting = works[0]
    name = first["assignment"]
    if len(works) > 1:
        where = " and ".join(f"{w.first['file'] or 'a mark'} in {w.first.table}" for w in works)
        notes.append(f"{name} has {where}, so delete the rows of all but one")
        return "duplicate"
    notes += [f"{name}: {words}" for words in submissions.DOUBTS if words in first["warning"]]
    if waiting:
        which = ", ".join(sorted(line["question"] or f"row {line.number}" for line in waiting))
        notes.append(f"{name} needs a hand_mark in {first.table} for {which}")
        return "unmarked"
    return f"{mark:g}"


def _check_output(output: Path) -> None:
    """Replace only a table that this command wrote, and that has gained no column since."""
    marksheet.check_name(output)
    if not output.is_file() or not output.stat().st_size:
        return
    with suppress(ValueError):
        headings = marksheet.table(output, "student", *_LAST)[1]
        if [h for h in headings if not re.search(r" \(out of \S+\)$", h)] == ["student", *_LAST]:
            return
    raise ValueError(f"{output} holds something other than earlier totals; expected a new name")
