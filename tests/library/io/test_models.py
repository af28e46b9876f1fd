import zipfile
from pathlib import Path

import control
import h5py
import numpy as np
import pytest
import scipy.io
from helpers import close, random_model, random_parts
from scipy import signal, sparse

import rkf
from rkf import io
from rkf.support.matrices import dense

PARTS = random_parts(0, inputs=2, correlated=True, d=3)


def same(model, expected, k=0):
    for ours, theirs in zip(model.at(k), expected.at(k), strict=True):
        assert (ours is None) == (theirs is None)
        if ours is not None:
            close(dense(ours), dense(theirs))
    close(model.x0, expected.x0)
    close(model.P0, expected.P0)


def write_version_73(path, parts):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, M in parts.items():
            if sparse.issparse(M):
                group, M = file.create_group(name), sparse.csc_array(M)
                group.attrs["MATLAB_sparse"] = np.uint64(M.shape[0])
                group["data"], group["ir"], group["jc"] = (
                    M.data,
                    M.indices.astype("u8"),
                    M.indptr.astype("u8"),
                )
            else:
                file[name] = np.atleast_2d(M).T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("kind", ["mat", "7.3", "struct", "npz", "lower case", "market"])
def test_every_format_gives_the_same_model(tmp_path, kind):
    mixed, path = PARTS | dict(A=sparse.csr_array(PARTS["A"])), tmp_path / "model.mat"
    if kind == "7.3":
        write_version_73(path, mixed)
    elif kind == "npz":
        np.savez(path := tmp_path / "model.npz", **PARTS, junk=np.array([{}]))
    elif kind == "market":
        path = tmp_path
        for name, M in mixed.items():
            scipy.io.mmwrite(path / f"{name}.mtx", M.reshape(-1, 1) if name == "x0" else M)
    else:
        lower = {name.lower(): M for name, M in mixed.items()}
        scipy.io.savemat(path, {"mat": mixed, "struct": {"sys": mixed}, "lower case": lower}[kind])
    same(io.load_model(path), rkf.Model(**PARTS))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_varying_model_is_saved_whole(tmp_path, suffix):
    model = random_model(0, inputs=1, steps=4)
    io.save_model(model, tmp_path / f"model{suffix}")
    same(io.load_model(tmp_path / f"model{suffix}"), model, k=3)


def test_a_stray_lower_case_name_is_not_taken_in_silence(tmp_path):
    np.savez(tmp_path / "m.npz", A=1, C=1, Q=1, r=5)
    with pytest.warns(UserWarning, match="r is read as R"):
        assert io.load_model(tmp_path / "m.npz").R == 5


def test_matlab_habits(tmp_path):
    parts = dict(
        A=np.eye(2, dtype="i2"), B=np.ones((2, 2), "u1"), C=[[1, 0]], D=0, G=[], Q=[2, 3], P0=5
    )
    scipy.io.savemat(tmp_path / "m.mat", parts)
    expected = rkf.Model(A=np.eye(2), B=np.ones((2, 2)), C=[[1, 0]], Q=[2, 3], R=4, P0=5, x0=1)
    same(io.load_model(tmp_path / "m.mat", R=4, x0=1), expected)
    with pytest.raises(ValueError, match="no R.*--R"):
        io.load_model(tmp_path / "m.mat")


@pytest.mark.parametrize("n", [5, 300])
def test_a_mass_matrix_is_divided_out(tmp_path, n):
    E = sparse.diags_array([1.0, 4.0, 2.0], offsets=[-1, 0, 1], shape=(n, n))
    parts = dict(A=sparse.eye_array(n), B=np.eye(n, 1), C=np.eye(1, n), Q=1, R=1)
    scipy.io.savemat(tmp_path / "m.mat", parts | dict(E=E))
    model = io.load_model(tmp_path / "m.mat")
    close(E @ dense(model.A), np.eye(n))
    close(E.T @ dense(model.A.T), np.eye(n))
    close(E @ model.B, parts["B"])
    scipy.io.savemat(tmp_path / "m.mat", parts | dict(E=np.ones((n, n))))
    with pytest.raises(ValueError, match="E is singular"):
        io.load_model(tmp_path / "m.mat")


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_objects(make):
    abcd = [PARTS[name] for name in "ABCD"]
    model = io.from_statespace(make(*abcd), Q=1, R=1, dt=0.1)
    for back in (io.to_control(model, 0.1), io.to_scipy(model, 0.1)):
        for name, expected in zip("ABCD", signal.cont2discrete(abcd, 0.1), strict=False):
            close(getattr(back, name), expected)
        close(io.from_statespace(back, Q=1, R=1).A, model.A)
    with pytest.raises(ValueError, match="continuous time; give"):
        io.from_statespace(make(*abcd), Q=1, R=1)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.savez(tmp_path / "m.npz", A=np.array([Trap()]), C=1)
    with pytest.raises(ValueError, match="A is a pickled object"):
        io.load_model(tmp_path / "m.npz")
    assert not (tmp_path / "sprung").exists()


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    header = dict(descr="<f8", fortran_order=False, shape=(10**6, 10**6))
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive, archive.open("A.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(rkf.TooLargeError, match="reading A"):
        io.load_model(tmp_path / "m.npz")


@pytest.mark.parametrize("name", ["m.mat", "m.npz", "m.nc", "m.txt"])
@pytest.mark.parametrize("content", [b"", b"not a model" * 40])
def test_a_damaged_file_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        io.load_model(tmp_path / name)


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "m.npz", rkf_format=2, **PARTS)
    with pytest.raises(ValueError, match="newer rkf"):
        io.load_model(tmp_path / "m.npz")
