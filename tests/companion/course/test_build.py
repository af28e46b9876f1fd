"""A course's folder, built for one route, with neither the labs run nor the slides filled."""

import re
import shutil

import pytest

from rkf_companion.book.chapters import read_notebook
from rkf_companion.course import build, manifest, problems, routes, workspace
from rkf_companion.course.questions import worth

CONTROL = routes.named("control")


def quick_build(folder, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "execute_all", lambda labs, *_: {lab.name: lab.read() for lab in labs})
        patch.setattr(build.slides, "deck", lambda *_: "")
        patch.setattr(build.standalone, "packaged", lambda *_: b"")
        build.build(folder, **options)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course")
    quick_build(folder, seed=12345, route="control")
    return folder


@pytest.fixture
def course(built, tmp_path):
    return shutil.copytree(built, tmp_path / "course")


def test_it_holds_only_the_routes_share(built):
    for folder in ("slides", "student/labs", "teacher/labs", "teacher/solutions"):
        assert set(map(routes.lecture_of, (built / folder).iterdir())) == CONTROL.given
    solved = map(read_notebook, sorted(built.glob("teacher/problems/solutions/*")))
    assert [sum(map(worth, paper["cells"])) for paper in solved] == [60, 36, 36, 12]
    scheme = (built / "teacher/problems/exam-scheme.html").read_text("utf-8")
    assert "lecture 7; (d) also lecture 8<" in scheme and ">lectures 2 and 15<" in scheme
    syllabus = (built / "student/syllabus.html").read_text("utf-8")
    assert set(map(int, re.findall(r">Lecture (\d+):", syllabus))) == CONTROL.known


def test_every_link_leads_somewhere_and_none_out_of_the_students_folder(built):
    for page in [*built.glob("student/*.html"), *built.glob("teacher/*.html")]:
        for name, anchor in re.findall(
            r'<a href="(?!http)([^"#]*)#?(.*?)"', page.read_text("utf-8")
        ):
            target = page.parent / (name or page.name)
            assert target.is_file() and not (page.parent.name == "student" and ".." in name)
            assert not anchor or f'id="{anchor}"' in target.read_text("utf-8"), (page.name, anchor)
    for chapter in built.glob("student/chapters/*"):
        for name in re.findall(r"\]\(([\w./-]+\.ipynb)\)", chapter.read_text("utf-8")):
            assert (chapter.parent / name).exists(), (chapter.name, name)


def test_the_students_pages_say_how_to_start(built):
    start, labs, syllabus = (
        (built / f"student/{name}.html").read_text("utf-8")
        for name in ("start", "labs", "syllabus")
    )
    for path in [*built.glob("student/labs/*"), *built.glob("student/problems/*")]:
        assert f'href="{path.parent.name}/{path.name}"' in start
    assert 'href="install.html"' in start and "rkf lab -o" in start
    assert 'href="start.html"' in labs and not re.findall("my-course|rocket", labs)
    assert 'href="chapters/kalman.ipynb"' in syllabus and 'href="labs/02-kalman.ipynb"' in syllabus


def test_opening_the_students_folder_adds_no_lab_from_another_route(course):
    (course / "student/labs/02-kalman.ipynb").unlink()
    workspace.fill(course / "student")
    assert set(map(routes.lecture_of, course.glob("student/labs/*"))) == CONTROL.given


def test_a_rebuild_keeps_the_problems_and_names_what_it_did_not_write(built, course, capsys):
    strays = [course / "student/labs/mykf.py", course / "student/.ipynb_checkpoints/lab.ipynb"]
    for path in strays:
        path.parent.mkdir(exist_ok=True)
        path.write_text("solved")
    quick_build(course)
    named = capsys.readouterr().err.partition("may hold solutions")[2].splitlines()[1:]
    assert {line.strip() for line in named} == set(map(str, strays))
    assert all(path.read_text() == "solved" for path in strays)
    for name in ("student/problems/set-2.ipynb", "teacher/problems/exam.html"):
        assert (course / name).read_bytes() == (built / name).read_bytes()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"seed": 12354}, "the seed 12345, not 12354.*new folder"),
        ({"seed": 0}, "the seed 12345, not 0"),
        ({"route": "full"}, "the route control, not full.*new folder"),
        ({"route": "contrl"}, "expected one of full, control, geoscience"),
    ],
)
def test_another_seed_or_route_is_refused(built, options, said):
    with pytest.raises(ValueError, match=said):
        quick_build(built, **options)
    assert manifest.settle(built, 12345, "control") == (12345, CONTROL)


@pytest.mark.parametrize(
    ("name", "words"),
    [("seed", None), ("seed", "1234"), ("seed", "lost"), ("route", None), ("route", "geoscience")],
)
def test_a_lost_or_changed_record_is_refused(course, name, words):
    path = course / f"teacher/{name}.txt"
    path.unlink() if words is None else path.write_text(words)
    with pytest.raises(ValueError, match="missing or has been changed"):
        manifest.settle(course, None, None)


def test_a_new_folder_gets_the_full_course_and_a_secret_seed(tmp_path):
    (first, route), (second, _) = (manifest.settle(tmp_path, None, None) for _ in range(2))
    assert first != second and route == routes.FULL
    assert "route" not in problems.stamp(first, route)
