"""``rkf fit``, and ``rkf filter --ahead``."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import ROOT, close, outside_data, random_model, record
from scipy import sparse
from scipy.io import loadmat, savemat

import rkf
from rkf import io
from rkf.io.models import read_matrices
from rkf_companion import cli


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sm.datasets.nile.load().data.astype(int).to_csv("nile.csv", index=False)
    np.savez("level.npz", A=1, C=1)

    def call(line, status=0):
        assert cli.main(line.split()) == status
        return capsys.readouterr()

    return call


def rows(text):
    return list(csv.reader(text.splitlines()))


def test_from_a_bare_model_to_a_forecast(command):
    told = command("fit level.npz nile.csv -o fitted.npz")
    assert "1469.2" in told.out and "15099" in told.out and "diffuse" in told.err
    table = rows(command("filter fitted.npz nile.csv --ahead 2 --std").out)
    assert table[0] == ["year", "x0", "x0_std", "volume_forecast", "volume_forecast_std"]
    assert [row[:3] for row in table[:-2]] == rows(command("filter fitted.npz nile.csv --std").out)
    spread = np.sqrt(4032.16 + 2 * 1469.1 + np.array([0, 15099]))
    close(np.array(table[-1], dtype=float), [1972, 798.37, spread[0], 798.37, spread[1]], 1e-5)


def test_all_that_the_file_held_is_kept(command):
    model = random_model(0, n=3, d=2, inputs=1, correlated=True)
    y, u = record(model, 60, gaps=0.1)
    np.savetxt("y.csv", np.hstack([y, u]), delimiter=",", header="a,b,u", comments="")
    extras = {"L": np.eye(1, 3), "Gamma": np.ones((3, 1)), "Ts": 0.5, "r": 7, "site": "north"}
    io.save_model(model, "model.mat", **extras)
    table = "y.csv --columns a,b --u-columns u"
    expected = rkf.fit(model, y, u, Q=None, R="diagonal")
    for name in ("fitted.mat", "fitted.npz"):
        told = command(f"fit model.mat {table} --fit-Q none --fit-R diagonal --json -o {name}")
        close(json.loads(told.out)["parameters"], expected.parameters)
        command(f"filter {name} {table} -o out.npz")
        assert np.load("out.npz")["loglik"] == pytest.approx(expected.loglik)
        for key, value in read_matrices(name, extras).items():
            assert np.array_equal(np.squeeze(value), np.squeeze(extras[key]))
        assert len(read_matrices(name, extras)) == len(extras)


def test_a_continuous_model_is_fitted_and_saved_as_one(command):
    parts = {"A": [[-1, 2], [-2, -1]], "E": np.diag([2, 3]), "C": [[1, 0]]}
    truth = rkf.ContinuousModel(**parts, Q=3, R=0.1, dt=0.5)
    np.savetxt("y.csv", y := rkf.simulate(truth, 150, seed=0).y)
    savemat("plant.mat", {"plant": {name.lower(): M for name, M in parts.items()}})
    found = json.loads(command("fit plant.mat y.csv --dt 0.5 --json -o fitted.npz").out)
    close(found["parameters"], rkf.fit(truth, y).parameters, 1e-4)
    assert {"A", "E"} < set(np.load("fitted.npz")) - {"a"} == set(np.load("fitted.npz"))
    for more in ("", "--dt 0.5"):
        command(f"filter fitted.npz y.csv -o out.npz {more}")
        assert np.load("out.npz")["loglik"] == pytest.approx(found["loglik"])


def test_a_sparse_model_stays_sparse_in_npz(command):
    A = sparse.diags_array([0.3, 0.5], offsets=[0, 1], shape=(2001, 2001))
    io.save_model(rkf.Model(A=A, C=np.eye(1, 2001), Q=2, R=1), "large.npz")
    model = io.load_model("large.npz")
    assert sparse.issparse(model.A) and (model.A != A).nnz == 0 and model.Q.diagonal()[7] == 2
    np.savez("damaged.npz", **dict(np.load("large.npz")) | {"A/shape": [2001, 9]})
    assert "cannot be read" in command("fit damaged.npz nile.csv", 1).err


@pytest.mark.slow
def test_the_rail_stays_sparse(command):
    rail = loadmat(outside_data("rail/rail_5177.mat"))
    parts = {name: rail[name] for name in "AEC"} | {"G": rail["B"]}
    savemat("rail.mat", parts)
    truth = rkf.ContinuousModel(**parts, Q=1e4, R=0.01, P0=0, dt=10)
    np.savetxt("y.csv", rkf.simulate(truth, 100, seed=0, keep=[]).y, delimiter=",")
    found = json.loads(command("fit rail.mat y.csv --dt 10 --P0 0 --order 30 --json -o f.npz").out)
    assert (
        abs(np.subtract(found["parameters"], [1e4, 0.01])) < 3 * np.array(found["errors"])
    ).all()
    assert (np.array(found["errors"]) < 0.3 * np.array(found["parameters"])).all()
    assert sparse.issparse(io.load_model("f.npz").A) and Path("f.npz").stat().st_size < 3e6
    command("filter f.npz y.csv --method reduced-model --order 30 --keep 0 --ahead 3 -o out.npz")
    assert np.load("out.npz")["loglik"] == pytest.approx(found["loglik"], abs=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit level.npz nile.csv -o level.npz", "also an input"),
        ("fit level.npz nile.csv -o fitted.csv", ".npz or .mat"),
        ("fit level.npz nile.csv --fit-Q none", "has no Q"),
        ("fit level.npz nile.csv --fit-Q none --fit-R none", "nothing to fit"),
        ("fit level.npz nile.csv --inputs both", "needs --order"),
        ("filter level.npz nile.csv --Q 1 --R 1 --ahead 0", "--ahead is 0"),
    ],
)
def test_refusals(command, line, message):
    assert message in command(line, 1).err


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_warning_is_one_line(command):
    told = command("fit level.npz nile.csv --max-evaluations 2")
    assert "rkf: warning: the fit has not converged" in told.err and "not converged" in told.out


def test_future_inputs(command):
    model = rkf.Model(A=0.5, B=1, C=1, D=2, Q=1, R=1)
    io.save_model(model, "driven.npz")
    lines = ["time,y,u", "0.5,1,1", "1.0,3,2", "1.5,2,3", "2.0,,4", "2.5,,5"]
    Path("whole.csv").write_text("\n".join(lines))
    Path("past.csv").write_text("\n".join(lines[:4]))
    expected = rkf.KalmanFilter(model).forecast([1, 3, 2], 2, [1, 2, 3, 4, 5])
    options = "--columns y --u-columns u --ahead 2"
    for files in ("whole.csv", "past.csv --u whole.csv"):
        table = np.array(rows(command(f"filter driven.npz {files} {options}").out)[1:], dtype=float)
        close(table[3:], np.column_stack([[2, 2.5], expected.states, expected.sensors]))
    assert "future inputs" in command(f"filter driven.npz past.csv {options}", 1).err


@pytest.mark.filterwarnings("ignore:.*newest first")
def test_a_file_that_runs_newest_first(command):
    path = ROOT / "tests/companion/tables/files/newest-first.txt"
    table = rows(command(f"filter level.npz {path} --Q 1 --R 1 --ahead 2").out)
    times = [row[0] for row in table[1:]]
    assert len(times) == 8 and times == sorted(set(times)) and len(set(map(len, times))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["smoother", "none", "ensemble --order 9"])
def test_the_plot_goes_on(command, method, monkeypatch):
    figures = []
    monkeypatch.setattr("rkf_companion.cli.plots.save", lambda figure, path: figures.append(figure))
    noises = "--Q 1469 --R 15099 --x0 1000 --P0 1e4"
    command(f"filter level.npz nile.csv {noises} --method {method} --ahead 9 --plot p.png -o o.npz")
    states, sensors = figures[0].axes[:2]
    close(states.lines[1].get_ydata()[1:], np.load("o.npz")["estimate"][100:, 0])
    close(sensors.lines[1].get_ydata(), np.load("o.npz")["sensors"][:, 0])
    assert len(sensors.collections) == 1
    assert sensors.xaxis.get_major_formatter()(108) == "1979"


def test_a_prior_replaces_a_files_diffuse_start(command):
    command("fit level.npz nile.csv -o fitted.npz")
    first = rows(command("filter fitted.npz nile.csv --P0 15099 --method ensemble --order 9").out)
    assert len(first) == 101
    close(float(rows(command("filter fitted.npz nile.csv --P0 15099").out)[1][1]), 560, 1e-4)
    command("fit fitted.npz nile.csv --P0 1e7 -o again.npz")
    again = io.load_model("again.npz")
    assert not again.diffuse and again.P0.item() == 1e7
    np.savez("partly.npz", A=np.eye(2), C=np.eye(2), Q=1, R=1, diffuse=[0, 1])
    assert io.load_model("partly.npz", P0=4).diffuse == (1,)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_the_noise_may_enter_with_the_inputs(command, dt):
    parts = {"A": np.diag([-0.5, -0.9]), "B": np.array([[1], [2]]), "C": np.ones((1, 2))}
    savemat("plant.mat", parts | {"E": 2 * np.eye(2)} | ({} if dt else {"Ts": -1}))
    halved = {"A": parts["A"] / 2, "B": parts["B"] / 2, "G": parts["B"] / 2, "Q": 3, "R": 1}
    model = rkf.ContinuousModel(**parts | halved, dt=dt) if dt else rkf.Model(**parts | halved)
    y = rkf.simulate(model, 80, u=1, seed=0).y
    np.savetxt("y.csv", y)
    given = "plant.mat y.csv --u 1 --G B" + (f" --dt {dt}" if dt else "")
    table = np.array(rows(command(f"filter {given} --Q 3 --R 1").out)[1:], dtype=float)
    close(table[:, 1:], rkf.KalmanFilter(model).run(y, 1).analysis)
    reduced = command(f"filter {given} --Q 3 --R 1 --method reduced-model --order 1")
    assert "warning" not in reduced.err
    command(f"fit {given} -o fitted.npz")
    close(io.load_model("fitted.npz").Q, rkf.fit(model, y, 1).model.Q, 1e-2)
    assert "no such matrix" in command("reduce plant.mat --G F", 1).err


def test_a_start_that_would_be_ignored_is_refused(command):
    command("fit level.npz nile.csv -o fitted.npz")
    assert "--x0 would have no effect" in command("filter fitted.npz nile.csv --x0 900", 1).err
    assert "--P0 would have no effect" in command("fit level.npz nile.csv --diffuse --P0 1", 1).err
    table = rows(command("filter fitted.npz nile.csv --x0 900 --P0 0").out)
    assert float(table[1][1]) == 900


def test_a_zero_variance_names_the_option_that_keeps_it(command):
    assert "--fit-Q none" in command("fit level.npz nile.csv --Q 0", 1).err
    command("fit level.npz nile.csv --Q 0 --fit-Q none")
