"""The folder of arrays under the feature cache: its privacy, its bound, and its disk's faults."""

import errno
import hashlib
import os
import shutil
from contextlib import closing

import numpy as np
import pytest

from gpunewton.support import private_store, threads
from gpunewton.support.private_store import PrivateStore

VALUES = 10_000
SIZE = 4 * VALUES
BOUND = 20 * (SIZE + 4)


def key(number):
    return hashlib.sha256(bytes([number])).hexdigest()


def one_pass(folder, numbers, bound=BOUND):
    """Writes what is absent, and returns the numbers that were there."""
    found = []
    out = np.empty(VALUES, "f4")
    with closing(PrivateStore(folder, bound, len(numbers), SIZE)) as store:
        for number in numbers:
            if store.read(key(number), out):
                assert (out == number).all()
                found.append(number)
            else:
                store.write(key(number), np.full(VALUES, number, "f4"))
    return found


def names(folder):
    return {file.name for file in folder.iterdir()}


def held_bytes(folder):
    return sum(file.stat().st_size for file in folder.iterdir())


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "store"


@pytest.mark.parametrize("existed", [False, True])
def test_only_the_user_can_read_it(folder, existed):
    mask = os.umask(0)
    try:
        if existed:
            folder.mkdir(0o777)
        one_pass(folder, [1, 2])
    finally:
        os.umask(mask)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert [file.stat().st_mode & 0o777 for file in folder.iterdir()] == [0o600] * 2


def test_another_users_folder_is_neither_read_nor_written(folder, monkeypatch):
    one_pass(folder, [1])
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert one_pass(folder, [1, 2]) == []
    assert names(folder) == {key(1)}


DAMAGES = {
    "empty": lambda content, _: b"",
    "half written": lambda content, _: content[: SIZE // 2],
    "longer": lambda content, _: content + b"\0",
    "one bit": lambda content, _: bytes([content[0] ^ 1]) + content[1:],
    "zeros": lambda content, _: bytes(len(content)),
    "another entry": lambda _, other: other,
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_entry_is_absent_and_is_written_again(folder, damage):
    one_pass(folder, [1, 2])
    first, second = folder / key(1), folder / key(2)
    first.write_bytes(DAMAGES[damage](first.read_bytes(), second.read_bytes()))
    assert one_pass(folder, [1, 2]) == [2]
    assert one_pass(folder, [1, 2]) == [1, 2]


def test_the_entries_that_were_used_longest_ago_go_first(folder):
    one_pass(folder, range(10))
    one_pass(folder, range(10, 20))
    for number in range(20):
        os.utime(folder / key(number), (number, number))
    assert one_pass(folder, [0, 1]) == [0, 1]
    one_pass(folder, [20, 21, 22])
    assert names(folder) == set(map(key, [0, 1, *range(5, 23)]))


def test_a_set_that_is_over_the_bound_keeps_a_part_that_serves_every_time(folder):
    one_pass(folder, range(50))
    for _ in range(2):
        assert one_pass(folder, range(50)) == list(range(10))
    assert held_bytes(folder) <= BOUND


def test_a_lowered_bound_holds_though_nothing_is_written(folder):
    one_pass(folder, range(10))
    for number in range(10):
        os.utime(folder / key(number), (number, number))
    assert one_pass(folder, [0], bound=3 * (SIZE + 4)) == [0]
    assert names(folder) == set(map(key, [0, 8, 9]))


def test_small_entries_count_for_their_own_size(folder):
    values = np.zeros(2880, "f4")
    with closing(PrivateStore(folder, 10**6, 31, values.nbytes)) as store:
        for number in range(31):
            store.write(key(number), values)
    assert len(names(folder)) == 31


def test_files_of_the_users_own_are_never_removed(folder):
    folder.mkdir()
    (folder / "notes.txt").write_bytes(bytes(2 * BOUND))
    one_pass(folder, [1])
    assert names(folder) == {"notes.txt", key(1)}


def test_writers_side_by_side_read_only_whole_entries_and_end_within_the_bound(folder):
    sets = [range(start, start + 10) for start in (0, 0, 5, 20, 30, 40)] * 3
    threads.each(lambda numbers: one_pass(folder, numbers), sets, 6)
    assert 0 < held_bytes(folder) <= BOUND


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_refuses_writes_still_serves_and_keeps_no_stump(folder, monkeypatch, fault):
    one_pass(folder, [1])
    real = private_store._open_privately

    def refusing(path, flags):
        descriptor = real(path, flags)
        if flags & os.O_CREAT:
            os.close(descriptor)
            raise OSError(fault, os.strerror(fault))
        return descriptor

    monkeypatch.setattr(private_store, "_open_privately", refusing)
    assert one_pass(folder, [2, 3, 1]) == [1]
    assert names(folder) == {key(1)}


def test_it_leaves_most_of_a_nearly_full_disk_free(folder, monkeypatch):
    usage = shutil.disk_usage(folder.parent)._replace(free=9 * SIZE)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    one_pass(folder, range(8))
    assert len(names(folder)) == 2


def test_a_folder_that_cannot_be_made_is_no_error(folder):
    folder.write_text("a file")
    assert one_pass(folder, [1, 1]) == []
