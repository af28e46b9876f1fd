import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

import rkf
from rkf import io
from rkf.io.arrays import catalogue

PARTS = dict(A=0.5, C=1.0, Q=2.0, R=3.0)
SAMPLES = sorted((Path(scipy.io.matlab.__file__).parent / "tests/data").glob("test*.mat"))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def variable(kind, name, shape, rest=b""):
    sizes = b"" if shape is None else element(5, struct.pack("<2i", *shape))
    return element(14, element(6, struct.pack("<II", kind, 0)) + sizes + element(1, name) + rest)


def opaque(name):
    return variable(17, name, None, element(1, b"MCOS") + element(1, b"ss"))


def appended(path, parts, data):
    scipy.io.savemat(path, parts, do_compression=True)
    packed = zlib.compress(data)
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    return path


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_files_from_matlab_itself_give_the_arrays_that_scipy_reads(path):
    if "hdf5" in path.name:
        pytest.skip("SciPy does not read version 7.3")
    ours, theirs = catalogue(path), scipy.io.loadmat(path)
    for name, value in list(theirs.items()):
        if getattr(value, "shape", None) == (1, 1) and type(value) is np.ndarray:
            theirs |= {f"{name}.{key}": value[0, 0][key] for key in value.dtype.names or ()}
    for name, value in theirs.items():
        if sparse.issparse(value):
            assert (ours[name]() != value).nnz == 0
        elif not name.startswith("__") and value.dtype.kind in "biufcU" and value.size:
            expected = np.moveaxis(value, -1, 0) if value.ndim == 3 else value
            np.testing.assert_array_equal(ours[name](), expected)


def test_a_workspace_is_opened_for_what_is_needed(tmp_path):
    clutter = dict(
        empty={}, none=np.empty((0, 0), [("a", "O")]), d="a folder", s=np.array([1, "a"], "O")
    )
    model = io.load_model(appended(tmp_path / "w.mat", PARTS | clutter, opaque(b"sys")))
    assert model.A == 0.5 and model.D is model.S is None
    with pytest.warns(UserWarning, match="G is an object, and is not used"):
        assert io.load_model(appended(tmp_path / "w.mat", PARTS, opaque(b"G"))).G is None
    with pytest.raises(ValueError, match="A is a MATLAB object.*ssdata"):
        io.load_model(appended(tmp_path / "w.mat", dict(C=1), opaque(b"A")))
    with pytest.raises(ValueError, match="no matrix A"):
        io.load_model(appended(tmp_path / "w.mat", dict(empty={}), opaque(b"sys")))


def test_text_is_not_a_number(tmp_path):
    scipy.io.savemat(tmp_path / "5.mat", PARTS | dict(Q="2"))
    np.savez(tmp_path / "m.npz", **PARTS | dict(Q="2"))
    with h5py.File(tmp_path / "7.mat", "w") as file:
        file.update({name: [[value]] for name, value in (PARTS | dict(Q=np.uint16(50))).items()})
        file["Q"].attrs["MATLAB_class"] = np.bytes_("char")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="Q in .* is text"):
            io.load_model(path)
        assert io.load_model(path, Q=4).Q == 4


def test_a_huge_field_is_refused_from_its_header_if_it_is_needed(tmp_path):
    fields = element(5, struct.pack("<i", 8)) + element(1, b"A".ljust(8, b"\0"))
    huge = variable(2, b"sys", (1, 1), fields + variable(6, b"", (400_000, 400_000)))
    with pytest.raises(rkf.TooLargeError, match="reading sys.A"):
        io.load_model(appended(tmp_path / "m.mat", {}, huge))
    assert io.load_model(appended(tmp_path / "m.mat", PARTS, huge)).A == 0.5


@pytest.mark.parametrize("compressed", [False, True])
def test_a_file_cut_short_is_named(compressed, tmp_path):
    path = tmp_path / "m.mat"
    scipy.io.savemat(path, dict(sys=PARTS), do_compression=compressed)
    whole = path.read_bytes()
    for length in range(100, len(whole) - 12, 7):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="m.mat"):
            io.load_model(path)


@pytest.mark.parametrize("Ts, dt", [(0.1, 0.1), (np.float32(0.1), 0.1), (0.1, None), (-1, 2)])
def test_a_sampled_model_is_not_sampled_again(Ts, dt, tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", PARTS | dict(Ts=Ts))
    assert io.load_model(tmp_path / "m.mat", dt=dt).A == 0.5


@pytest.mark.parametrize("Ts, dt", [(0.1, 0.2), (1e-9, 2e-9)])
def test_a_contradiction_of_ts_is_refused(Ts, dt, tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", PARTS | dict(Ts=Ts))
    with pytest.raises(ValueError, match="already sampled"):
        io.load_model(tmp_path / "m.mat", dt=dt)
    with pytest.raises(ValueError, match="already sampled"):
        io.from_statespace(io.to_scipy(rkf.Model(**PARTS), Ts), Q=1, R=1, dt=dt)


@pytest.mark.parametrize("name", ["m.mat", "m.npz"])
@pytest.mark.parametrize("n, diffuse", [(1, (0,)), (3, (0, 2))])
def test_a_diffuse_start_is_saved(name, n, diffuse, tmp_path):
    model = rkf.Model(A=np.eye(n), C=np.ones(n), Q=1, R=1, P0=5, diffuse=diffuse)
    io.save_model(model, tmp_path / name)
    back = io.load_model(tmp_path / name)
    assert back.diffuse == diffuse and (back.P0 == model.P0).all()
