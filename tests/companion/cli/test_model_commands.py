import bz2
import csv
import gzip
import json
import lzma
import re

import numpy as np
import openpyxl
import pytest
from helpers import ROOT, close, outside_data, record
from scipy.io import loadmat

import rkf
from rkf import io
from rkf.systems import compartments, plume, wire
from rkf_companion import cli
from rkf_companion.cli.methods import METHODS

MODEL = compartments.model(8, 2)
MODEL = MODEL.replace(A=np.triu(MODEL.A) + 0.3 * np.eye(8))
L = np.eye(2, 8) + 0.01
Y = record(MODEL, 30)[0]
Y[3, 0] = np.nan


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    io.save_model(MODEL, "model.npz", L=L)
    np.savetxt("y.csv", Y, delimiter=",")

    def call(line, status=0):
        assert cli.main(line.split()) == status
        return capsys.readouterr()

    return call


def table(text):
    return np.array(list(csv.reader(text.splitlines()))[1:], dtype=float)


@pytest.mark.parametrize("name", ["build", "pde", "CDplayer", "heat-cont", "heat-disc"])
def test_published_hankel_values(command, name):
    path = outside_data(f"slicot/{name}.mat")
    flag = "--continuous" * (name != "heat-disc")
    found = json.loads(command(f"reduce {path} {flag} --json -o small.mat --plot hsv.png").out)
    published = np.sort(loadmat(path)["hsv"].ravel())[::-1]
    np.testing.assert_allclose(found["hsv"][:5], published[:5], rtol=1e-6)
    assert found["error_bound"] <= 0.01 * published[0]
    again = json.loads(command("reduce small.mat --json").out)
    assert len(again["hsv"]) == found["order"]
    assert again["hsv"][0] == pytest.approx(published[0], rel=1e-6 if flag else 0.01)


def test_a_benchmark_model_can_be_filtered(command):
    path = outside_data("slicot/CDplayer.mat")
    assert "--continuous" in command(f"reduce {path}", 1).err
    assert table(command(f"filter {path} y.csv --dt 0.001 --Q 1 --R 1 --u 0").out).shape == (
        30,
        121,
    )


CASES = {
    "kalman": ("", rkf.KalmanFilter(MODEL)),
    "balanced": ("--order 3 --steady", rkf.BalancedFilter(MODEL, 3).steady()),
    "reduced-model": ("--order 3", rkf.ReducedModelFilter(MODEL, 3)),
    "localized": (
        "--local 0-2,5 --complement closed-loop",
        rkf.LocalizedFilter(MODEL, [0, 1, 2, 5], "closed-loop"),
    ),
    "residual-balanced": ("--local 0-7 --order 0", rkf.KalmanFilter(MODEL)),
    "static": ("--local 0,1", rkf.StaticFilter(MODEL, "closed-loop", local=[0, 1])),
    "optimal-projection": ("--form two-step", rkf.OptimalProjectionFilter(MODEL, L, "two-step")),
    "subspace": ("--order 2 --target 0,1", rkf.SubspaceFilter(MODEL, 2, np.eye(2, 8))),
    "constrained": ("--injection 0,1", rkf.ConstrainedFilter(MODEL, np.eye(8, 2))),
    "ensemble": ("--order 6 --seed 2", rkf.EnsembleFilter(MODEL, 6, seed=2)),
    "reduced-rank": ("--order 4", rkf.ReducedRankFilter(MODEL, 4)),
    "downdate": (
        "--order 3 --P0 stationary",
        rkf.DowndateFilter(MODEL.replace(P0="stationary"), 3),
    ),
    "none": ("--x0 2", rkf.FixedGainFilter(MODEL.replace(x0=2))),
}


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("method", cli.METHODS)
def test_every_method_gives_the_librarys_result(command, method, tmp_path):
    assert set(cli.METHODS) == set(METHODS)
    if method == "smoother":
        options, expected = "", rkf.KalmanFilter(MODEL).smooth(Y).mean
    elif method == "adaptive":
        options, expected = (
            "--z y.csv --order 2",
            rkf.AdaptiveEstimator(MODEL, L, nc=2).run(Y, Y).forecast,
        )
    else:
        options, f = CASES[method]
        est = f.run(Y)
        expected = est.forecast if est.analysis is None else est.analysis
    found = table(command(f"filter model.npz y.csv --method {method} {options} --plot p.png").out)
    close(found, np.column_stack([np.arange(30), expected]))
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_outputs_and_deviations(command, tmp_path):
    est = rkf.KalmanFilter(MODEL).run(Y, keep=[4], covariances="diagonal")
    command("filter model.npz y.csv --keep 4 --std -o out.csv")
    text = (tmp_path / "out.csv").read_text()
    assert text.startswith("step,x4,x4_std\n")
    close(table(text)[:, 1:], np.hstack([est.analysis, np.sqrt(est.analysis_cov)]))
    command("filter model.npz y.csv --keep 4 -o out.npz")
    close(np.load("out.npz")["analysis"], est.analysis)


def test_inputs_beside_the_readings(command, tmp_path):
    model = wire.model(6, sensors=[0.5])
    io.save_model(model, "wire.mat")
    (tmp_path / "log.csv").write_text("t;heat;middle\n0;100;0,5\n1;90;2,5\n2;80;9\n")
    found = table(command("filter wire.mat log.csv --columns middle --u-columns heat").out)
    close(found[:, 1:], rkf.KalmanFilter(model).run([0.5, 2.5, 9], [100, 90, 80]).analysis)
    assert "--u 0" in command("filter wire.mat log.csv --columns middle", 1).err


def test_what_was_read_is_said_on_standard_error(command, tmp_path):
    (tmp_path / "log.csv").write_text("Buoy 7\nt,a,b,c\n0,1.5,-200,7\n1,ERR,2.5,7\n2,-7,3.5,7\n")
    shown = command("filter model.npz log.csv --columns a,b --missing=-200,ERR --missing -7")
    y = [[1.5, np.nan], [np.nan, 2.5], [np.nan, 3.5]]
    close(table(shown.out)[:, 1:], rkf.KalmanFilter(MODEL).run(y).analysis)
    assert shown.err == (
        "rkf: read log.csv: 3 rows, 2 columns (a, b), 3 gaps, 2 lines skipped (1-2); "
        "time from t; not used: c\n"
    )


def test_a_heading_with_a_comma_is_quoted(command, tmp_path):
    (tmp_path / "log.csv").write_text('a,"b,C",c\n1.5,2.5,7\n0.5,3.5,7\n')
    found = table(command('filter model.npz log.csv --columns "b,C",a').out)
    close(found[:, 1:], rkf.KalmanFilter(MODEL).run([[2.5, 1.5], [3.5, 0.5]]).analysis)


def test_a_fill_value_stops_the_command(command, tmp_path):
    (tmp_path / "log.csv").write_text("1.5,2.5\n-999,3.5\n0.5,1.5\n")
    shown = command("filter model.npz log.csv", 1)
    assert "--missing=-999" in shown.err and not shown.out
    found = table(command("filter model.npz log.csv --missing none").out)
    y = [[1.5, 2.5], [-999, 3.5], [0.5, 1.5]]
    close(found[:, 1:], rkf.KalmanFilter(MODEL).run(y).analysis)


@pytest.mark.filterwarnings("always::UserWarning")
def test_inputs_stay_in_step_with_readings_and_have_no_gaps(command, tmp_path):
    model = wire.model(6, sensors=[0.5])
    io.save_model(model, "wire.mat")
    expected = rkf.KalmanFilter(model).run([0.5, np.nan, 9.5], [70, 0, 80]).analysis
    (tmp_path / "log.csv").write_text("time,heat,y\n2,80,9.5\n1,0,0\n0,70,0.5\n")
    (tmp_path / "timed.csv").write_text("time,heat\n0,70\n1,0\n2,80\n")
    (tmp_path / "bare.csv").write_text("80\n0\n70\n")
    line = "filter wire.mat log.csv --columns y --missing 0"
    for inputs in ("--u-columns heat", "--u timed.csv"):
        assert "lacks an input at step 1" in command(f"{line} {inputs}", 1).err
        close(table(command(f"{line} {inputs} --u-missing none").out)[:, 1:], expected)
    assert "bare.csv has no times" in command(f"{line} --u bare.csv --u-missing none", 1).err


@pytest.mark.filterwarnings("always::UserWarning")
def test_readings_of_the_target_take_the_same_marks(command):
    np.savetxt("z.csv", np.nan_to_num(Y, nan=-200), delimiter=",")
    line = "filter model.npz y.csv --method adaptive --order 2"
    marked, clean = (command(f"{line} --z {z}").out for z in ("z.csv --missing=-200", "y.csv"))
    assert marked == clean


def test_a_saved_reduction_is_the_reduced_filter(command):
    assert "<" in command("reduce model.npz --order 3 -o small.npz").out
    z = table(command("filter small.npz y.csv").out)[:, 1:]
    close(z @ np.load("small.npz")["right"].T, rkf.ReducedModelFilter(MODEL, 3).run(Y).analysis)


def test_a_weighted_reduction_is_the_reduced_filter_of_unequal_sensors(command):
    assert "add --weighted" in command("reduce model.npz --R 1,9 --order 3").out
    command("reduce model.npz --R 1,9 --order 3 --weighted --inputs all -o small.npz")
    z = table(command("filter small.npz y.csv").out)[:, 1:]
    line = "filter model.npz y.csv --R 1,9 --method reduced-model --order 3 --inputs all"
    expected = rkf.ReducedModelFilter(MODEL.replace(R=[1, 9]), 3, inputs="all").run(Y).analysis
    close(z @ np.load("small.npz")["right"].T, expected)
    close(table(command(line).out)[:, 1:], expected)


@pytest.mark.parametrize(
    ("option", "target"), [("--target L", L), ("--target 3", np.eye(8)[3]), ("", None)]
)
def test_an_order_chosen_by_the_error(command, tmp_path, option, target):
    f, goal = rkf.ReducedModelFilter(MODEL, target=target, within=0.01), f"{option} --within 0.01"
    assert str(f.orders) in command(f"reduce model.npz {goal} -o small.npz --plot p.png").out
    assert (tmp_path / "p.png").stat().st_size
    found = json.loads(command(f"reduce model.npz {goal} --json").out)
    assert found["order"] == found["orders"][-1]["order"] == f.order
    close([row["errors"] for row in found["orders"]], f.orders.errors)
    z = table(command("filter small.npz y.csv").out)[:, 1:]
    close(z @ np.load("small.npz")["right"].T, f.run(Y).analysis)
    for method, expected in ("reduced-model", f.run(Y).analysis), ("smoother", f.smooth(Y).mean):
        line = f"filter model.npz y.csv --method {method} {goal}"
        close(table(command(line).out)[:, 1:], expected)


def test_a_goal_that_cannot_be_met_or_used(command):
    assert "no order up to 1" in command("reduce model.npz --within 1e-4 --order 1", 1).err
    assert "--tol" in command("reduce model.npz --within 0.1 --tol 0.1", 1).err
    assert "does not apply" in command("filter model.npz y.csv --within 0.1", 1).err
    assert "Order 2, as given" in command("reduce model.npz --target L --order 2").out


def test_text_stays_text(command, tmp_path):
    (tmp_path / "odd.csv").write_text('@when,a,b\n"=1+2",1,2\n"+3,x",1,2\n')
    rows = list(csv.reader(command("filter model.npz odd.csv").out.splitlines()))
    assert [row[0] for row in rows] == ["'@when", "'=1+2", "'+3,x"]


@pytest.mark.parametrize(
    "options, message",
    [
        ("y.csv --order 2", "--order does not apply to --method kalman"),
        ("y.csv --method balanced", "needs --order"),
        ("y.csv --method localized --local 1-3", "outside local"),
        ("y.csv --keep 0-8", "--keep has '0-8'"),
        ("y.csv --R one", "--R is 'one'"),
        ("y.csv --continuous", "needs --dt"),
        ("y.csv --plot y.csv", "also an input"),
        ("absent.csv", "absent.csv: No such file"),
    ],
)
def test_a_fault_is_one_line_and_destroys_nothing(command, tmp_path, options, message):
    (tmp_path / "out.csv").write_text("earlier")
    shown = command(f"filter model.npz {options} -o out.csv", 1)
    assert message in shown.err and shown.err.count("\n") == 1 and not shown.out
    assert (tmp_path / "out.csv").read_text() == "earlier"


@pytest.mark.parametrize("flag, diffuse", [("--diffuse", True), ("--diffuse 0-1,3", [0, 1, 3])])
def test_a_diffuse_start(command, flag, diffuse):
    f = rkf.KalmanFilter(MODEL.replace(diffuse=diffuse))
    close(table(command(f"filter model.npz y.csv {flag}").out)[:, 1:], f.run(Y).analysis)
    shown = command(f"filter model.npz y.csv --method smoother --std --plot p.png {flag}").out
    close(table(shown)[:, 1:9], f.smooth(Y).mean)
    command(f"filter model.npz y.csv --std --plot p.png {flag}")
    refused = command(f"filter model.npz y.csv --method balanced --order 2 {flag}", 1)
    assert "cannot take a diffuse start" in refused.err


def test_a_saved_reduction_is_not_sampled_twice(command):
    np.savez("plant.npz", A=-np.diag([1.0, 2, 3]), C=np.eye(2, 3), Q=1, R=1)
    command("reduce plant.npz --dt 0.1 --order 2 -o small.mat")
    assert command("filter small.mat y.csv --dt 0.1").out == command("filter small.mat y.csv").out
    assert command("reduce small.mat --dt 0.1").out == command("reduce small.mat").out
    assert "already sampled" in command("filter small.mat y.csv --dt 0.2", 1).err
    assert "Ts = 0.1" in command("reduce small.mat --continuous", 1).err


@pytest.mark.parametrize(
    "name, unpack, delimiter",
    [
        *((name, bytes, ",") for name in ("out.CSV", "out.txt", "out.dat", "out", "run_0.5")),
        ("out.TSV", bytes, "\t"),
        ("out.csv.GZ", gzip.decompress, ","),
        ("out.gz", gzip.decompress, ","),
        ("out.tsv.gz", gzip.decompress, "\t"),
        ("out.csv.bz2", bz2.decompress, ","),
        ("out.tsv.xz", lzma.decompress, "\t"),
    ],
)
def test_text_is_written_as_its_name_says(command, tmp_path, name, unpack, delimiter):
    printed = command("filter model.npz y.csv").out
    command(f"filter model.npz y.csv -o {name}")
    assert unpack((tmp_path / name).read_bytes()).decode() == printed.replace(",", delimiter)


@pytest.mark.parametrize(
    "labels, expected",
    [
        (["=1+1", "@2 x", "-3 x", "+4 x", "007"], None),
        (["007", "008", "009"], None),
        (["2021-03-01", "2021-03-02"], None),
        (["0", "0.5", "1.0"], [0, 0.5, 1]),
    ],
)
def test_text_stays_text_in_a_workbook(command, tmp_path, labels, expected):
    (tmp_path / "odd.csv").write_text("=when,a,b\n" + "".join(f"{t},1.5,2\n" for t in labels))
    line = "filter model.npz odd.csv --time-column 1"
    printed = list(csv.reader(command(line).out.splitlines()))
    command(f"{line} -o out.XLSX")
    with (tmp_path / "out.XLSX").open("rb") as stream:
        heading, *rows = openpyxl.load_workbook(stream).active.rows
    assert [cell.value for cell in heading] == ["=when", *printed[0][1:]]
    assert [row[0].value for row in rows] == (expected or labels)
    assert {row[0].data_type for row in rows} == {"n" if expected else "s"}
    assert heading[0].data_type == "s"
    values = [[cell.value for cell in row[1:]] for row in rows]
    close(values, np.array(printed)[1:, 1:].astype(float), 1e-14)


def test_a_workbook_holds_what_is_no_number(command):
    command("filter model.npz y.csv --diffuse --std --ahead 1 -o out.xlsx")
    first = list(openpyxl.load_workbook("out.xlsx").active.values)[1]
    assert first[0] == 0 and "inf" in first and first[-1] is None


@pytest.mark.parametrize(
    "line",
    [
        *(
            f"filter absent.npz y.csv -o out.{kind}"
            for kind in ["json", "H5", "parquet", "nc", "npy", "xls"]
        ),
        *(f"filter absent.npz y.csv -o out.{kind}" for kind in ["xlsx.gz", "npz.gz", "csv.zip"]),
        "fit absent.npz y.csv -o out.xlsx",
        "reduce absent.npz -o out.csv",
        "reduce absent.npz --plot out.csv",
        "filter absent.npz y.csv --plot out.xlsx",
    ],
)
def test_a_name_that_cannot_be_lived_up_to_is_refused_before_the_work(command, line):
    assert re.match(r"rkf: error: out\.\S+ .*; expected", command(line, 1).err)


def test_a_table_too_large_for_a_workbook_is_refused_before_the_run(command):
    assert "1,048,576" in command("filter model.npz y.csv --ahead 2000000 -o out.xlsx", 1).err


def test_future_inputs_need_no_times(command, tmp_path):
    io.save_model(wire.model(6, sensors=[0.5]), "wire.mat")
    (tmp_path / "log.csv").write_text("time,heat,y\n0,70,0.5\n1,75,2.5\n2,80,9.5\n,60,\n")
    shown = command("filter wire.mat log.csv --columns y --u-columns heat --ahead 1")
    assert len(shown.out.splitlines()) == 5 and "warning" not in shown.err


@pytest.mark.parametrize("method", METHODS)
def test_the_manual_gives_each_methods_options(method):
    manual = (ROOT / "book/own-data.md").read_text(encoding="utf-8")
    rows = [line.split("|")[1:-1] for line in manual.splitlines() if line.startswith("| `")]
    ((_, *listed),) = [row for row in rows if f"`{method}`" in row[0]]
    _, needed, optional = METHODS[method]
    optional += ("order",) * (method == "smoother")
    for cell, names in zip(listed, (needed, optional), strict=True):
        assert {name.replace("-", "_") for name in re.findall(r"--([\w-]+)", cell)} == set(names)


def test_a_stationary_start_is_fitted_and_saved_as_that(command):
    command("fit model.npz y.csv --P0 stationary -o fitted.mat")
    assert io.load_model("fitted.mat").stationary
    assert "or stationary" in command("filter model.npz y.csv --P0 steady", 1).err


def test_reducing_rates_takes_their_stationary_start_in_continuous_time(command):
    np.savez("tank.npz", A=-0.5, C=1.0, Q=3.0, R=1.0, P0="stationary")
    command("reduce tank.npz --continuous --order 1 -o small.npz")
    small = io.load_model("small.npz", dt=1)
    close(small.C @ small.P0 @ small.C.T, [[3]])


@pytest.mark.parametrize("method", ["reduced-model", "smoother"])
@pytest.mark.parametrize("flag, covariances", [("--std", "true"), ("--believed-std", "diagonal")])
def test_true_and_believed_deviations(command, method, flag, covariances):
    command(f"filter model.npz y.csv --method {method} --order 2 {flag} --ahead 2 -o out.npz")
    f, found = rkf.ReducedModelFilter(MODEL, 2), np.load("out.npz")
    past = f.run(Y, covariances=covariances).analysis_cov
    past = f.smooth(Y, covariances=covariances).cov if method == "smoother" else past
    ahead = f.forecast(Y, 2, covariances=covariances)
    close(found["variance"], np.vstack([past, ahead.states_std**2]))
    close(found["sensors_variance"], ahead.sensors_std**2)
    assert "sampling_error" not in found


def test_a_filter_with_no_covariance_has_a_true_error(command):
    shown = table(command("filter model.npz y.csv --method none --std --plot p.png").out)
    expected = rkf.exact_error(rkf.FixedGainFilter(MODEL), 29).analysis
    close(shown[:, 9:] ** 2, np.einsum("kii->ki", expected))
    refused = command("filter model.npz y.csv --method none --believed-std", 1)
    assert "--std gives its true error" in refused.err


def test_sampled_deviations_say_so(command):
    io.save_model(plume.model(33, sensors=plume.SENSORS[:2]), "large.npz")
    line = "filter large.npz y.csv --method static --std -o out.npz"
    assert "sampled, and good to about 4%" in command(line).err
    assert 0.03 < np.load("out.npz")["sampling_error"] < 0.04
    assert "sampled" not in command(f"{line} --keep 0-3").err
