import shutil
import struct
import subprocess
import sys
import types
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from ecap_dask.errors import EcapError
from ecap_dask.execution.tasks import task
from ecap_dask.runs.checkpoints import StageLog
from ecap_dask.runs.digest import digest
from ecap_dask.settings import Settings
from tests.support import plain
from tests.support.commands import environment

FIXTURE = Path(__file__).parent / "fixtures" / "checkpoints-v1"
SAVED = {
    b"first result....": {"models": np.array([[3, 1], [4, -1]], np.int32), "score": np.array(-1.5)},
    b"second result...": {"gram": np.asfortranarray([[1.0, 2], [3, np.inf]]), "none": np.empty((0, 3))},
    b"third result....": {"kept": np.array([True, False]), "names": np.array(["α", "beta"])},
}


def save_all(folder):
    log = StageLog(folder)
    for key, arrays in SAVED.items():
        log.save(key, arrays)
    log.close()
    (path,) = folder.iterdir()
    return path


def intact_results(folder):
    """How many results can be loaded. Each of them must be exactly what was saved."""
    log = StageLog(folder)
    found = log.find(SAVED)
    for key in found:
        loaded = log.load(key)
        assert list(loaded) == list(SAVED[key])
        for name, array in SAVED[key].items():
            np.testing.assert_array_equal(loaded[name], array, strict=True)
            assert loaded[name].flags.f_contiguous == array.flags.f_contiguous
    return len(found)


def test_version_1_is_read():
    assert intact_results(FIXTURE) == 3


def test_a_newer_version_is_refused(tmp_path):
    path = save_all(tmp_path)
    header = struct.pack("<8sI", b"ECAPCKPT", 2)
    path.write_bytes(header + struct.pack("<I", zlib.crc32(header)) + path.read_bytes()[16:])
    with pytest.raises(EcapError, match="format version 2, newer"):
        intact_results(tmp_path)


def test_a_flipped_bit_anywhere_loses_a_result_and_never_changes_one(tmp_path):
    path = save_all(tmp_path)
    whole = path.read_bytes()
    assert intact_results(tmp_path) == 3
    for offset in range(len(whole)):
        damaged = bytearray(whole)
        damaged[offset] ^= 1 << offset % 8
        path.write_bytes(damaged)
        assert intact_results(tmp_path) < 3


def test_a_log_cut_short_anywhere_keeps_the_results_before_the_cut(tmp_path):
    path = save_all(tmp_path)
    whole = path.read_bytes()
    counts = []
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        counts.append(intact_results(tmp_path))
    assert counts == sorted(counts)
    assert set(counts) == {0, 1, 2}


def test_another_writers_copy_stands_in_for_a_damaged_one(tmp_path):
    path = save_all(tmp_path)
    shutil.copy(path, tmp_path / "z.log")
    path.write_bytes(path.read_bytes()[:-1])
    assert intact_results(tmp_path) == 3


def test_damage_between_finding_and_loading_is_noticed(tmp_path):
    path = save_all(tmp_path)
    log = StageLog(tmp_path)
    log.find(SAVED)
    path.write_bytes(path.read_bytes()[:-1])
    assert log.load(b"third result....") is None


def test_objects_are_never_pickled(tmp_path):
    with pytest.raises(TypeError, match="pickling"):
        StageLog(tmp_path).save(bytes(16), {"objects": np.array([{}])})


@dataclass
class Cached:
    value: int
    cache: list = field(default_factory=list, compare=False)


def test_digests_tell_values_apart():
    square = np.arange(4.0).reshape(2, 2)
    values = [
        *(
            None,
            0,
            0.0,
            False,
            "0",
            b"0",
            (),
            ((),),
            (1, 2),
            (12,),
            ((1,), 2),
            ("a", "b"),
            ("ab",),
            {"a": "b"},
        ),
        *(square, square.T, square.ravel(), square.view(np.int64), square[:, :1], range(2), range(3)),
        *(Settings(), Settings(seed=1), Cached(1), Cached(2), plain.draw, plain.refuse),
        *np.random.SeedSequence(1).spawn(2),
    ]
    assert len({digest(value) for value in values}) == len(values)
    assert digest(Cached(1, ["warm"]), np.int64(3)) == digest(Cached(1), 3)


def test_a_named_task_keeps_its_digest_when_it_moves():
    here, there = (types.FunctionType(plain.draw.__code__, {"__name__": name}) for name in ("here", "there"))
    assert digest(here) != digest(there)
    assert digest(task("draw")(here)) == digest(task("draw")(there)) != digest(task("other")(there))


def test_a_digest_is_the_same_in_another_process():
    value = "({'b': 1, 'a': numpy.ones(3)}, Settings(seed=1), plain.draw)"
    imports = "import numpy; from ecap_dask.settings import Settings; from tests.support import plain"
    code = f"{imports}; from ecap_dask.runs.digest import digest; print(digest({value}).hex())"
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment(), text=True)
    assert printed.strip() == digest(({"a": np.ones(3), "b": 1}, Settings(seed=1), plain.draw)).hex()


@pytest.mark.parametrize("value", [lambda: 0, object()])
def test_what_has_no_lasting_identity_has_no_digest(value):
    with pytest.raises(TypeError, match="cannot be checkpointed"):
        digest(value)
