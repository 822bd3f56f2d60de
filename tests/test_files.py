"""The writer, the reader, the lock and the limits on memory."""

import io
import os
import sys
import zipfile

import numpy as np
import pytest

from aldi_jax._storage import files, memory
from aldi_jax._storage.lock import InUse, locked

from .driving import Inline, ask_tell, assert_identical, run
from .problems import MATRIX, linear
from .test_checkpoints import assert_refused
from .test_model_checks import infer

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_save_waits_for_a_reader_and_gives_up_with_the_old_file_whole(refusals, tmp_path, monkeypatch):
    path, replace, pauses = tmp_path / "values", os.replace, []
    files.write_archive(path, {"x": 1})

    def held_open(*paths):
        if len(pauses) < refusals:
            raise PermissionError("the file is open in another process")
        replace(*paths)

    monkeypatch.setattr(os, "replace", held_open)
    monkeypatch.setattr(files.time, "sleep", pauses.append)
    if refusals == 2:
        files.write_archive(path, {"x": 2})
    else:
        with pytest.raises(PermissionError):
            files.write_archive(path, {"x": 2})
    assert files.read_archive(path) == {"x": 2 if refusals == 2 else 1} and os.listdir(tmp_path) == ["values"]


def test_the_reader_believes_no_size_beyond_the_file():
    header, claiming, squeezed = io.BytesIO(), io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(claiming, "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    np.savez_compressed(squeezed, x=np.zeros(10**6))
    for content, cause in ((claiming, "claims the shape"), (squeezed, "claims more bytes")):
        with pytest.raises(files.Damaged, match=cause):
            files.read_archive(content.getvalue())


@pytest.mark.parametrize("driver", [run, infer])
def test_a_second_run_is_turned_away_while_the_first_lasts(driver, tmp_path):
    calls = []

    def forward(u):
        calls.append(u)
        if len(calls) == 100:
            assert_refused(
                tmp_path,
                "in use by another run",
                lambda: driver(linear, executor=Inline(), checkpoint=tmp_path),
            )
            calls.append("refused")
        return linear(u)

    first = driver(forward, executor=Inline(), checkpoint=tmp_path)
    assert calls[100] == "refused"
    np.testing.assert_array_equal(driver(linear, executor=Inline(), checkpoint=tmp_path).draws, first.draws)


def test_ask_tell_holds_the_lock_only_while_it_saves(tmp_path):
    loop = ask_tell(2, checkpoint=tmp_path)
    with locked(tmp_path):
        assert_refused(tmp_path, "in use", lambda: loop.tell(loop.ask() @ MATRIX.T))
    loop.tell(loop.ask() @ MATRIX.T)
    assert_identical(ask_tell(checkpoint=tmp_path).result(), ask_tell(3).result())


@posix
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_does_not_keep_the_lock(tmp_path):
    (started, starting), (released, release) = os.pipe(), os.pipe()
    with locked(tmp_path):
        if not (worker := os.fork()):
            os.write(starting, b".")
            os.read(released, 1)
            os._exit(0)
        os.read(started, 1)
        with pytest.raises(InUse), locked(tmp_path):
            pass
    try:
        with locked(tmp_path):
            assert not os.listdir(tmp_path)
    finally:
        os.write(release, b".")
        os.waitpid(worker, 0)


@pytest.mark.parametrize(
    ("membership", "name"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_an_enclosing_control_group_counts(membership, name, tmp_path, monkeypatch):
    (tmp_path / name).parent.joinpath("step").mkdir(parents=True)
    (tmp_path / name).write_text("5000000\n")
    (tmp_path / name).parent.joinpath("step", "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text(f"3:cpu:/other\n{membership}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    with pytest.raises(ValueError, match="`thin`.*`observe`"):
        run(num_steps=20_000)
    assert memory.host_memory() == 5_000_000


@posix
def test_a_limit_on_the_address_space_counts_less_what_is_in_use(monkeypatch):
    import resource

    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**20, resource.RLIM_INFINITY))
    assert memory.host_memory() == 0
