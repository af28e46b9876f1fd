import csv
import json
import signal
import subprocess
import sys
import time

import pytest
from notebook_faults import faults

from rkf_companion import cli
from rkf_companion.book import standalone, sweep
from rkf_companion.book.chapters import chapter, read_notebook

QUICK = ["covariance_reduction", "-p", "trials=2"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_leaves_its_files_and_a_failed_one_destroys_none(tmp_path, capfd):
    out = tmp_path / "odd {name}"
    assert (
        cli.main(["run", *QUICK, "-p", "sensor_variance=1e0", "--figures", "svg", "-o", str(out)])
        == 0
    )
    found = json.loads((out / "results.json").read_text())
    assert found["format"] == 1 and "numpy" in found["versions"]
    assert found["parameters"] == dict(n_cells=25, n_local=5, sensor_variance=1.0, trials=2)
    assert found["values"]["cost"]["Kalman"] == pytest.approx(48.221249)
    assert [claim["verdict"] for claim in found["verdicts"]] == ["reproduced"] * 2
    assert (out / found["figures"][0]).read_bytes().startswith(b"\x89PNG")
    assert "figures/gains.svg" in found["figures"] and not list(out.glob("figures/*.pdf"))
    assert "<svg" in (out / "figures/gains.svg").read_text(encoding="utf-8")
    assert len(found["tables"]) >= 2 and all((out / name).is_file() for name in found["tables"])
    ran = read_notebook(out / "covariance_reduction.ipynb")
    assert not faults(ran, out) and '"files"' not in json.dumps(ran)
    assert "48.221" in (out / "covariance_reduction.html").read_text(encoding="utf-8")

    before = contents(out)
    assert not capfd.readouterr().err  # no bars off a terminal
    assert cli.main(["run", *QUICK, "-p", "n_local=99", "-o", str(out)]) == 1
    error = capfd.readouterr().err
    assert "n_local is 99; expected from 5 to 23" in error.splitlines()[-1]
    assert "Traceback" not in error
    after = contents(out)
    assert b"n_local is 99" in after.pop(out / "covariance_reduction.partial.ipynb")
    assert after == before
    assert cli.main(["run", "kalman", "-o", str(out)]) == 1


def test_text_is_never_code(tmp_path, capfd):
    trap = f'"; open(r"{tmp_path}/sprung", "w"); "\\'
    assert cli.main(["run", "compartments", "-p", f"ends={trap}", "-o", str(tmp_path)]) == 1
    assert f"ends is {trap!r}" in capfd.readouterr().err
    assert not (tmp_path / "sprung").exists()


def test_text_is_never_markup():
    hostile = "<script>alert(1)</script> $<b>$ ![x](x.png)"
    outputs = [{"text": hostile}, {"data": {"text/markdown": hostile}}]
    cells = [
        {"cell_type": "markdown", "source": f"# {hostile}", "metadata": {}},
        {"cell_type": "code", "source": repr(hostile), "metadata": {}, "outputs": outputs},
    ]
    page = standalone.render({"cells": cells}).rpartition("\n<script>")[0]
    assert "<script" not in page and "<b>" not in page and "<img" not in page


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGINT for one process")
def test_an_interrupted_run_keeps_its_partial_notebook(tmp_path):
    # A job in the background ignores SIGINT, and its children inherit that.
    code = "import signal; signal.signal(2, signal.default_int_handler)"
    code += "; from rkf_companion.cli import main; raise SystemExit(main())"
    command = [sys.executable, "-c", code, "run", "masses", "-p", "seeds=100", "-o", str(tmp_path)]
    partial = tmp_path / "masses.partial.ipynb"
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (
            partial.exists() and b"Same estimates as rkf: True" in partial.read_bytes()
        ):
            time.sleep(0.1)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        error = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "Traceback" not in error
    assert json.loads(partial.read_bytes())["cells"]
    assert not (tmp_path / "results.json").exists()


def rows(folder):
    with (folder / "sweep.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_a_sweep_survives_a_failure_and_resumes(tmp_path, capfd):
    command = ["sweep", *QUICK, "-o", str(tmp_path), "-p"]
    assert cli.main([*command, "n_local=5,99"]) == 1
    good, bad = rows(tmp_path)
    assert float(good["cost.localized"]) == pytest.approx(49.597085)
    assert bad["status"] == "failed" and "n_local is 99" in bad["error"]

    stamp = (tmp_path / good["folder"] / "results.json").stat().st_mtime_ns
    assert cli.main([*command, "n_local=5,10"]) == 0
    assert "2 points, of which 1 are done" in capfd.readouterr().err
    assert (tmp_path / good["folder"] / "results.json").stat().st_mtime_ns == stamp
    assert float(rows(tmp_path)[1]["cost.localized"]) < float(good["cost.localized"])
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")

    assert cli.main([*command, "n_local=5", "--figures", "pdf", "--value", "cost.localized"]) == 0
    for name in ("sweep.pdf", f"{good['folder']}/figures/gains.pdf"):  # so that point ran again
        assert b"/FontFile2" in (tmp_path / name).read_bytes()
    assert r"2 & 5 & 49.60 \\" in (tmp_path / "sweep.tex").read_text()


def test_a_sweep_on_a_real_dask_cluster(tmp_path):
    from distributed import LocalCluster

    options = dict(
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        where = ["--scheduler", cluster.scheduler_address, "-o", str(tmp_path)]
        assert cli.main(["sweep", *QUICK, "-p", "sensor_variance=1,-1", *where]) == 1
    good, bad = rows(tmp_path)
    assert float(good["cost.Kalman"]) == pytest.approx(48.221249)
    assert (tmp_path / good["folder"] / "figures" / "gains.png").exists()
    assert "sensor_variance is -1" in bad["error"]


def test_a_list_is_swept_by_a_list_of_lists():
    wire = chapter("wire")
    assert sweep.grid(wire, dict(orders="1,2", left="cold,insulated")) == [
        dict(orders=[1, 2], left="cold"),
        dict(orders=[1, 2], left="insulated"),
    ]
    assert sweep.grid(wire, dict(orders="[[1],[2,3]]")) == [dict(orders=[1]), dict(orders=[2, 3])]
