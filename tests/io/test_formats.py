import bz2
import gzip
import io
import lzma
import os
import pickle
import struct
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import gpunewton as gn
from gpunewton.cli.demo import DATA
from tests.io import writers

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (6, 5, 4), dtype=np.uint8)
COLOUR = RNG.integers(0, 256, (6, 32, 32, 3), dtype=np.uint8)
Y = np.array([3, 0, 1, 9, 1, 3], np.uint8)
reusing_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def put(tmp_path):
    def write(name, content):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).unlink(missing_ok=True)  # an earlier one may still be mapped
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return write


def check(found, images, labels=Y):
    assert found.X.dtype == images.dtype
    assert np.array_equal(found.X, images if images.ndim == 4 else images[..., None])
    assert found.y is None if labels is None else np.array_equal(found.y, labels)


def test_the_demo_data():
    (X, y), test = gn.read_dataset(DATA), gn.read_dataset(DATA, "test")
    assert (X.shape, X.dtype, test.X.shape) == ((5000, 28, 28, 1), np.uint8, (1000, 28, 28, 1))
    assert np.bincount(y).tolist() == [500] * 10


def test_npz(put):
    check(gn.read_dataset(put("any.name", writers.npz(X=GREY, y=Y[:, None] * 1.0))), GREY)
    check(gn.read_dataset(put("unlabelled", writers.npz(X=COLOUR))), COLOUR, None)
    keras = put("keras", writers.npz(x_train=GREY, y_train=Y, x_test=GREY[:2], y_test=Y[:2]))
    check(gn.read_dataset(keras), GREY)
    check(gn.read_dataset(keras, "test"), GREY[:2], Y[:2])
    first = put("first", writers.npz(X=COLOUR.transpose(0, 3, 1, 2), y=Y))
    check(gn.read_dataset(first, channel_order="chw"), COLOUR)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("images", [np.asfortranarray(COLOUR), COLOUR.astype(">f4")])
def test_npy_in_any_order_of_values_and_bytes(put, images, pack):
    content = io.BytesIO()
    np.save(content, images)
    for after in b"", b"a second array":
        assert np.array_equal(gn.read_dataset(put("X", pack(content.getvalue() + after))).X, COLOUR)
    with pytest.raises(ValueError, match=f"truncated.* only {images.nbytes - 1:,} follow"):
        gn.read_dataset(put("X", pack(content.getvalue()[:-1])))


def test_idx_by_file_and_by_folder(put, tmp_path):
    images = put("MNIST/train-images-idx3-ubyte", writers.idx(GREY))
    put("MNIST/train-images-idx3-ubyte.gz", gzip.compress(writers.idx(GREY)))
    labels = put("MNIST/train-labels-idx1-ubyte.gz", gzip.compress(writers.idx(Y)))
    put("MNIST/t10k-images.idx3-ubyte", writers.idx(GREY[:2]))
    put("MNIST/t10k-labels.idx1-ubyte", writers.idx(Y[:2]))
    put("MNIST/README", b"notes")
    for path in (tmp_path, tmp_path / "MNIST", images, labels):
        check(gn.read_dataset(path), GREY)
    check(gn.read_dataset(tmp_path, "test"), GREY[:2], Y[:2])
    assert not gn.read_dataset(images).X.flags.owndata


def test_smallnorb_with_the_papers_pooling(put, tmp_path):
    pairs = RNG.integers(0, 256, (6, 2, 96, 96), dtype=np.uint8)
    stem = "smallnorb-5x46789x9x18x6x2x96x96-training"
    put(f"{stem}-dat.mat.gz", gzip.compress(writers.norb(pairs)))
    put(f"{stem}-cat.mat", writers.norb(Y.astype("<i4")))
    put(f"{stem}-info.mat", writers.norb(np.zeros((6, 4), "<i4")))
    check(gn.read_dataset(tmp_path), pairs.transpose(0, 2, 3, 1))
    check(
        gn.read_dataset(tmp_path, pool=3),
        pairs.reshape(6, 2, 32, 3, 32, 3).max((3, 5)).transpose(0, 2, 3, 1),
    )


def cifar_binary(rows):
    return np.c_[Y[rows], writers.planes(COLOUR[rows])].tobytes()


def cifar_python(rows):
    return writers.python2_batch(writers.planes(COLOUR[rows]), Y[rows])


@pytest.mark.parametrize(("batch", "suffix"), [(cifar_binary, ".bin"), (cifar_python, "")])
def test_cifar10_unpacked_and_as_an_archive(put, tmp_path, batch, suffix):
    for name, rows in (("data_batch_1", [0, 1]), ("data_batch_2", [2, 3, 4]), ("test_batch", [5])):
        folder = put(f"cifar/{name}{suffix}", batch(rows)).parent
    put("cifar/batches.meta", pickle.dumps({"label_names": ["cat"]}, 2))
    put("cifar/readme.html", b"<meta>")
    with tarfile.open(tmp_path / "cifar.tar.gz", "w:gz") as archive:
        archive.add(folder, "cifar-10-batches")
    for path in (folder, tmp_path / "cifar.tar.gz"):
        check(gn.read_dataset(path), COLOUR[:5], Y[:5])
        check(gn.read_dataset(path, "test"), COLOUR[5:], Y[5:])
    check(gn.read_dataset(put("renamed", batch([0, 1]))), COLOUR[:2], Y[:2])


def test_cifar100_gives_fine_labels(put):
    fine = Y * 11
    check(
        gn.read_dataset(put("train.bin", np.c_[Y * 2, fine, writers.planes(COLOUR)].tobytes())),
        COLOUR,
        fine,
    )
    batch = {
        b"data": writers.planes(COLOUR),
        b"coarse_labels": Y.tolist(),
        b"fine_labels": list(fine),
    }
    for protocol in (2, 4, 5):
        check(gn.read_dataset(put("train", pickle.dumps(batch, protocol))), COLOUR, fine)


def test_pickles_cannot_run_code(put, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(ValueError, match=r"asks for .*mkdir"):
        gn.read_dataset(put("batch", pickle.dumps({b"data": Marker()})))
    with pytest.raises(ValueError, match="pickled Python objects"):
        gn.read_dataset(put("objects.npz", writers.npz(X=GREY, y=np.array([Marker()] * 6))))
    assert not (tmp_path / "ran").exists()


def test_svhn(tmp_path):
    tens = np.where(Y == 0, 10, Y)[:, None]
    for name, rows in (("train", slice(5)), ("test", slice(5, 6)), ("extra", slice(2))):
        scipy.io.savemat(
            tmp_path / f"{name}_32x32.mat",
            {"X": COLOUR[rows].transpose(1, 2, 3, 0), "y": tens[rows]},
        )
    check(gn.read_dataset(tmp_path), COLOUR[:5], Y[:5])
    check(gn.read_dataset(tmp_path, "test"), COLOUR[5:], Y[5:])


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("version", [5, 7.3])
def test_simplenn(tmp_path, version, sparse):
    images = COLOUR[:, :5, :4].copy()
    images[:, -1, -2:, -1] = 0
    Z = writers.planes(images).astype(float)
    variables = {"Z": scipy.sparse.csc_matrix(Z[:, :-2]) if sparse else Z, "y": Y[:, None] + 1.0}
    path = tmp_path / "data.mat"
    scipy.io.savemat(path, variables) if version == 5 else writers.matlab73(path, **variables)
    check(gn.read_dataset(path, shape=(5, 4, 3)), images, Y + 1)
    with pytest.raises(ValueError, match="--shape"):
        gn.read_dataset(path)


def test_hdf5_may_not_point_at_other_files(tmp_path):
    writers.matlab73(tmp_path / "other.mat", Z=np.ones((6, 4)))
    with h5py.File(tmp_path / "data.mat", "w") as file:
        file["Z"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "Z")
    with pytest.raises(ValueError, match="points outside"):
        gn.read_dataset(tmp_path / "data.mat", shape=(2, 2))


@pytest.mark.parametrize("pack", [bytes, bz2.compress, lzma.compress])
def test_libsvm(put, pack):
    images = COLOUR[:, :2, :2].copy()
    images[:, 1, 1, 2] = images[:, 0, 0, 0] = 0
    path = put("data", pack(writers.libsvm(writers.planes(images), Y)))
    check(gn.read_dataset(path, shape=(2, 2, 3), channel_order="chw"), images)
    for options, message in (
        ({}, "--shape"),
        ({"shape": (2, 2, 3)}, "--channel-order"),
        ({"shape": (2, 2)}, "11 values"),
    ):
        with pytest.raises(ValueError, match=message):
            gn.read_dataset(path, **options)


def npz_claiming(shape):
    header, content = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    return content.getvalue()


HUGE_IDX = b"\0\0\x08\x03" + struct.pack(">3I", 2**31, 2**12, 2**12)
BAD_FILES = {
    "no images": [b"", writers.npz(X=GREY[:0], y=Y[:0]), writers.idx(GREY[:0]), b"label,a,b\n"],
    "truncated": [
        writers.idx(GREY)[:-1],
        writers.idx(GREY)[:9],
        gzip.compress(writers.idx(COLOUR))[:-100],
        writers.norb(COLOUR)[:-1],
        writers.npz(X=GREY, y=Y)[:-30],
        cifar_binary([0, 1])[:-1],
        cifar_python([0, 1])[:-99],
        b"MATLAB 5.0" + bytes(200),
        HUGE_IDX,
        npz_claiming((1000, 28, 28)),
    ],
    "over the limit": [
        gzip.compress(HUGE_IDX),
        b"\0\0\x08\x03" + struct.pack(">3I", 1, 2**20, 2**20),
        npz_claiming((2**40, 28, 28)),
    ],
    "claims": [
        struct.pack("<5i", 0x1E3D4C55, 3, -1, 2, 2),
        struct.pack("<5i", 0x1E3D4C55, 2**30, 1, 2, 2),
        b"\x80\x02}r\xff\xff\xff\x7f.",
    ],
    "NaN in image 0": [writers.npz(X=GREY * np.nan, y=Y)],
    "6 images, but y has 5": [writers.npz(X=GREY, y=Y[1:])],
    "channels-first": [writers.npz(X=COLOUR.transpose(0, 3, 1, 2), y=Y)],
    "more follow": [writers.idx(GREY) + b"1", gzip.compress(writers.idx(GREY) + b"1")],
    "no CIFAR batch": [pickle.dumps({"label_names": ["cat"]})],
    "needs X and y": [writers.npz(weights=Y)],
}


@pytest.mark.parametrize(
    ("message", "index"),
    [(message, k) for message, files in BAD_FILES.items() for k in range(len(files))],
)
def test_bad_files_are_named_with_the_cause(put, message, index):
    with pytest.raises(ValueError, match=f"the-file: .*{message}"):
        gn.read_dataset(put("the-file", BAD_FILES[message][index]))


def test_missing_and_ambiguous_sources(put, tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        gn.read_dataset(tmp_path / "nowhere")
    with pytest.raises(ValueError, match="no images"):
        gn.read_dataset(tmp_path)
    put("a.npz", writers.npz(X=GREY)), put("b.npz", writers.npz(X=GREY))
    with pytest.raises(ValueError, match=r"several data files \(a.npz, b.npz\)"):
        gn.read_dataset(tmp_path)


@reusing_files
@given(
    arrays(st.sampled_from(["u1", "i2", "i4"]), array_shapes(min_dims=3, max_dims=3)), st.booleans()
)
def test_any_matrix_comes_back(put, images, packed):
    pack = gzip.compress if packed else bytes
    check(gn.read_dataset(put("images", pack(writers.idx(images)))), images, None)
    if images.dtype != np.int16:
        check(gn.read_dataset(put("images", pack(writers.norb(images)))), images, None)


SAMPLES = [
    writers.idx(GREY),
    gzip.compress(writers.idx(GREY), mtime=0),
    writers.norb(GREY),
    writers.npz(X=GREY, y=Y),
    writers.libsvm(GREY.reshape(6, -1), Y),
    cifar_python([0]),
    b"label," + b"p," * 19 + b"p\n" + b"1" + b",2" * 20 + b"\n",
]


@pytest.mark.filterwarnings("ignore")
@settings(reusing_files, max_examples=400)
@given(
    st.sampled_from(SAMPLES),
    st.integers(0, 160),
    st.integers(0, 4),
    st.binary(max_size=4),
    st.booleans(),
)
def test_a_damaged_file_is_read_or_refused_by_name(put, content, at, removed, inserted, cut):
    damaged = content[:at] + inserted + (b"" if cut else content[at + removed :])
    try:
        found = gn.read_dataset(
            put("damaged", damaged), shape=None if content[0] == 0x80 else (5, 4, 1)
        )
    except ValueError as error:
        assert "damaged: " in str(error)
    else:
        assert found.X.ndim == 4 and np.isfinite(found.X).all()
