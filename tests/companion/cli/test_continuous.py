"""The commands and files on a large model, against their results on the same model held dense."""

import json
import warnings

import numpy as np
import pytest
import sparse_models as sm
from helpers import close
from scipy.io import savemat

import rkf
from rkf.io import models
from rkf.support.matrices import dense
from rkf_companion.cli import main

MODEL = sm.model(sm.stream(210, 20), P0=0.01)


@pytest.fixture
def part(tmp_path):
    savemat(tmp_path / "part.mat", {name: getattr(MODEL, name) for name in "ABCEGQR"})
    return str(tmp_path / "part.mat")


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--continuous",
        "--dt 0.01",
        "--dt 0.01 --inputs both --input-size 30",
        "--dt 0.01 --inputs B",
        "--dt 0.01 --inputs identity",
    ],
)
def test_reduce_means_the_same_at_any_size(part, tmp_path, capsys, monkeypatch, flags):
    found = []
    for limit in (2000, 100):
        monkeypatch.setattr(models, "LARGE", limit)
        out = tmp_path / f"{limit}.npz"
        assert main(["reduce", part, *flags.split(), "--order", "4", "--json", "-o", str(out)]) == 0
        found.append((json.loads(capsys.readouterr().out), np.load(out)))
    (report, file), (large_report, large_file) = found
    hsv = report.pop("hsv")
    close(large_report.pop("hsv")[:6], hsv[:6], 1e-4)
    assert large_report == report | {
        "error_bound": pytest.approx(report["error_bound"], abs=1e-3 * hsv[0])
    }
    assert set(large_file) == set(file) and large_file["Ts"] == file["Ts"]
    close(np.poly(large_file["A"]), np.poly(file["A"]), 1e-2)
    close(large_file["left"].T @ large_file["right"], np.eye(4), 1e-7)


def test_a_forgotten_flag_is_named(part, capsys):
    assert main(["reduce", part]) == 1
    assert "add --continuous, or --dt" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["reduced-model", "balanced", "smoother"])
def test_filter_on_a_large_file(part, tmp_path, monkeypatch, method):
    monkeypatch.setattr(models, "LARGE", 100)
    listed = []
    monkeypatch.setattr(models, "catalogue", lambda p, f=models.catalogue: listed.append(p) or f(p))
    y = np.random.default_rng(0).standard_normal((6, 3))
    np.savetxt(tmp_path / "y.csv", y, delimiter=",")
    flags = f"--dt 0.01 --P0 0.01 --u 2 --order 6 --inputs both --std --method {method}".split()
    assert main(["filter", part, str(tmp_path / "y.csv"), *flags, "-o", f"{tmp_path}/x.npz"]) == 0
    kind = rkf.BalancedFilter if method == "balanced" else rkf.ReducedModelFilter
    f = kind(MODEL, 6, inputs="both")
    found = np.load(tmp_path / "x.npz")
    close(found["estimate"], f.smooth(y, 2).mean if method == "smoother" else f.run(y, 2).analysis)
    assert found["variance"].shape == (6, 210) and len(listed) == 1


@pytest.mark.parametrize("name", ["saved.mat", "saved.npz"])
def test_a_saved_model_comes_back_in_continuous_time(tmp_path, name):
    model = sm.model(sm.stream(8), x0=np.arange(8), diffuse=[2], D=[[1], [2], [3]])
    rkf.io.save_model(model, tmp_path / name)
    back = rkf.io.load_model(tmp_path / name)
    assert (back.dt, back.diffuse) == (0.01, (2,))
    for part in (*"ABCDEGQR", "x0", "P0"):
        close(dense(getattr(back, part)), dense(getattr(model, part)))
    assert rkf.io.load_model(tmp_path / name, dt=2).dt == 2


def test_a_small_file_is_sampled_unless_asked(part):
    assert type(rkf.io.load_model(part, dt=0.01)) is rkf.Model
    assert rkf.io.load_model(part, continuous=True).dt is None


@pytest.mark.parametrize("command", ["filter", "fit"])
def test_a_mass_matrix_without_an_interval_draws_a_warning(tmp_path, capsys, command):
    np.savetxt(tmp_path / "y.csv", np.random.default_rng(0).standard_normal(20))
    for stated, flags, warned in (
        ({}, [], True),
        ({}, ["--dt", "1"], False),
        ({"Ts": -1}, [], False),
    ):
        np.savez(tmp_path / "m.npz", A=-1, E=2, C=1, Q=1, R=1, **stated)
        with warnings.catch_warnings(action="always"):
            assert main([command, f"{tmp_path}/m.npz", f"{tmp_path}/y.csv", *flags]) == 0
        assert ("continuous time, give --dt" in capsys.readouterr().err) == warned
