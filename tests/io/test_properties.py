"""What holds for every format: data reads back the same, and damage gives a clear error."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpunewton as gn
from gpunewton.io.network_file import read_network_file
from tests.helpers import CONFIG, ROOT
from tests.io import writers

pytestmark = pytest.mark.filterwarnings("ignore")
OWN_PROCESS = ("h5", "mat")  # each read starts Python anew, so they get fewer examples


@pytest.mark.parametrize("name", writers.DATA_SETS)
def test_any_data_set_reads_back_the_same(name):
    @settings(max_examples=3 if name in OWN_PROCESS else 15)
    @given(
        st.integers(2, 7),
        st.integers(2, 9),
        st.integers(5, 9),
        st.sampled_from([1, 3]),
        st.integers(0, 99),
    )
    def check(count, height, width, channels, seed):
        rng, shape = np.random.default_rng(seed), (height, width, channels)
        X, y = rng.integers(0, 256, (count, *shape), np.uint8), rng.integers(0, 4, count)
        with tempfile.TemporaryDirectory() as folder:
            path = writers.DATA_SETS[name](Path(folder), X, y)
            found = gn.read_dataset(path, shape=shape, channel_order="hwc")
            assert np.array_equal(found.X, X) and np.array_equal(found.y, y)

    check()


def _sample(name, folder):
    """The file to damage, and what reads it."""
    X = np.random.default_rng(0).integers(0, 256, (3, 32, 32, 3), np.uint8)
    y, file = np.arange(3), folder / "file"
    if name in writers.DATA_SETS:
        path = writers.DATA_SETS[name](folder, X[:, :6, :7, :1].copy(), y)
        target = (
            max(path.iterdir(), key=lambda each: (each.suffix != ".csv", each.stat().st_size))
            if path.is_dir()
            else path
        )
        return target, lambda: gn.read_dataset(path, shape=(6, 7, 1)).X
    if name in ("model", "config", "json"):
        content = {
            "model": (ROOT / "tests/stored/v1/model.safetensors").read_bytes(),
            "config": CONFIG.encode(),
            "json": b'{"input_shape":[8,8,1],"conv":[{"filters":2,"size":3}],"dense":[2]}',
        }
        file.write_bytes(content[name])
        return (
            file,
            lambda: (
                gn.load(file).theta_ if name == "model" else read_network_file(file).network.size
            ),
        )
    if name == "heif":
        import pillow_heif

        pillow_heif.register_heif_opener()
    if name == "label table":
        path = writers.DATA_SETS["png"](folder, X, y)
        return path / "labels.csv", lambda: gn.read_dataset(path).X
    others = {
        "cifar binary": np.c_[y.astype(np.uint8), writers.planes(X)].tobytes(),
        "cifar pickle": pickle.dumps({b"data": writers.planes(X), b"labels": y.tolist()}, 2),
        "norb": writers.norb(X[:, :2]),
    }
    file.write_bytes(others.get(name) or writers.picture(X[0], name))
    return file, lambda: gn.read_dataset(file).X


OTHERS = ("jpeg", "gif", "avif", "heif", "cifar binary", "cifar pickle", "norb", "label table")


@pytest.mark.sweep
@pytest.mark.parametrize("name", [*writers.DATA_SETS, *OTHERS, "model", "config", "json"])
def test_damage_gives_a_clear_error_or_a_valid_result(name, tmp_path):
    target, read = _sample(name, tmp_path)
    good = target.read_bytes()
    read()
    places = st.integers(0, min(len(good), 300) - 1) | st.integers(0, len(good) - 1)

    @settings(max_examples=25 if name in OWN_PROCESS else 150)
    @given(st.none() | places, st.lists(st.tuples(places, st.integers(0, 7)), max_size=3))
    def check(length, flips):
        content = bytearray(good)
        for place, bit in flips:
            content[place] ^= 1 << bit
        target.unlink()  # the last one may still be mapped
        target.write_bytes(content[:length])
        try:
            assert np.isfinite(read()).all()
        except (ValueError, OSError) as error:
            assert str(tmp_path) in str(error)

    check()
