import numpy as np
import pytest

from geocarbon.io.arrays import array_names, is_intact, read_arrays, write_arrays

ARRAYS = {
    "strided": np.arange(12.0).reshape(3, 4).T[::2],
    "text": np.array([["høyde", ""]]),
    "one": np.array(7, np.int8),
    "none": np.empty((0, 4), np.float32),
    "no text": np.array([], str),
    "line\nbreak": np.array([True, False]),
}


@pytest.fixture
def path(tmp_path):
    write_arrays(tmp_path / "a", ARRAYS)
    return tmp_path / "a"


def test_arrays_come_back_as_they_were(path):
    assert array_names(path) == list(ARRAYS) and is_intact(path)
    for name, values in read_arrays(path).items():
        np.testing.assert_array_equal(values, ARRAYS[name], strict=True)
    assert read_arrays(path, ["one", "absent"]) == {"one": 7}


def test_any_changed_or_missing_byte_is_noticed(path):
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert not is_intact(path)


def test_objects_are_refused(tmp_path):
    with pytest.raises(TypeError):
        write_arrays(tmp_path / "a", {"objects": np.array([{}])})
