import h5py
import numpy as np
import pytest
import scipy.io

from rkf import io

f4, i1, i2, nan = np.float32, np.int8, np.int16, np.nan
PACKED = dict(scale_factor=0.5, add_offset=10.0)
CASES = {  # the stored values, their attributes, and what they mean
    "packed": (i2([1, 2, -99, 4]), PACKED | dict(_FillValue=i2(-99)), [10.5, 11, nan, 12]),
    "unwritten": (f4([1, 9.96921e36, 3, 4]), {}, [1, nan, 3, 4]),
    "unwritten short": (i2([1, -32767, 3, 4]), PACKED, [10.5, nan, 11.5, 12]),
    "bytes have no default": (i1([1, -127, 3, 4]), {}, [1, -127, 3, 4]),
    "double mark": (f4([1, -99.9, 3, 4]), dict(missing_value=np.float64(-99.9)), [1, nan, 3, 4]),
    "single mark": (np.array([1, -99.9, 3, 4]), dict(missing_value=f4(-99.9)), [1, nan, 3, 4]),
    "marks": (f4([1, -1, -2, 4]), dict(missing_value=f4([-1, -2])), [1, nan, nan, 4]),
    "text mark": (f4([1, -99.9, 3, 4]), dict(missing_value="-99.9"), [1, nan, 3, 4]),
    "range": (f4([0, 1, 3, 4]), dict(valid_range=f4([1, 3])), [nan, 1, 3, nan]),
    "least": (f4([0, 1, 3, 4]), dict(valid_min=f4(1)), [nan, 1, 3, 4]),
    "most": (f4([0, 1, 3, 4]), dict(valid_max=f4(3)), [0, 1, 3, nan]),
    "packed range": (
        i2([0, 1, 3, 4]),
        PACKED | dict(valid_range=i2([1, 3])),
        [nan, 10.5, 11.5, nan],
    ),
    "physical range": (i2([0, 1, 3, 4]), PACKED | dict(valid_max=f4(11)), [10, 10.5, nan, nan]),
    "unsigned": (
        i1([1, -56, -1, -3]),
        dict(_Unsigned="true", _FillValue=i1(-1), valid_range=i1([0, -6])),
        [1, 200, nan, nan],
    ),
}


def classic(path, stored, attributes, axes=("time", "x")):
    with scipy.io.netcdf_file(path, "w") as file:
        for axis in axes:
            file.createDimension(axis, 2)
        field = file.createVariable("sst", stored.dtype, axes)
        field[:] = stored
        for name, value in attributes.items():
            setattr(field, name, value)


def version_4(path, stored, attributes, axes=("time", "x")):
    with h5py.File(path, "w") as file:
        file["sst"] = stored
        file["sst"].attrs.update(attributes)
        for i, axis in enumerate(axes):
            file.create_dataset(axis, data=[0, 1]).make_scale()
            file["sst"].dims[i].attach_scale(file[axis])


@pytest.mark.parametrize("write", [classic, version_4])
@pytest.mark.parametrize("case", CASES)
def test_the_cf_conventions(write, case, tmp_path):
    stored, attributes, meant = CASES[case]
    write(tmp_path / "f.nc", stored.reshape(2, 2), attributes)
    np.testing.assert_array_equal(io.read_field(tmp_path / "f.nc", "sst").ravel(), meant)


@pytest.mark.parametrize("write", [classic, version_4])
def test_time_comes_first(write, tmp_path):
    write(tmp_path / "f.nc", f4([[1, 2], [3, 4]]), {}, ("x", "time"))
    assert io.read_field(tmp_path / "f.nc", "sst").tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize("write", [classic, version_4])
def test_coordinates_are_not_taken_for_fields(write, tmp_path):
    def add(name, axes, **attributes):
        data = np.zeros([2] * len(axes))
        if write is version_4:
            with h5py.File(path, "a") as file:
                file.require_dataset(name, data.shape, "i8").attrs.update(attributes)
            return
        with scipy.io.netcdf_file(path, "a") as file:
            variable = file.createVariable(name, "d", axes)
            variable[:] = data
            variable._attributes.update(attributes)

    path = tmp_path / "f.nc"
    write(path, f4([[1, 2], [3, 4]]), dict(coordinates="lat depth"))
    add("time", ["time"], bounds="time_bnds")
    add("time_bnds", ["time", "x"])
    add("lat", ["time", "x"])
    assert io.read_field(path).tolist() == [[1, 2], [3, 4]]
    add("wind", ["time", "x"])
    with pytest.raises(ValueError, match="holds (sst, wind|wind, sst)$"):
        io.read_field(path)


def test_an_undeclared_fill_value_is_named(tmp_path):
    np.save(tmp_path / "f.npy", [[1, 1e20], [3, 4]])
    with pytest.raises(ValueError, match="1e.20.*fill value"):
        io.read_field(tmp_path / "f.npy")
    np.save(tmp_path / "f.npy", [[1e19, 1e20], [3e19, 0]])
    assert io.read_field(tmp_path / "f.npy")[0, 1] == 1e20
