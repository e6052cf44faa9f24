"""Clusters that the user has started."""

import json
import shutil

import dask
import psutil
import pytest
import yaml

from ecap_dask.clusters.tls import Keys
from ecap_dask.data.formats.sources import as_matrix
from ecap_dask.errors import EcapError
from ecap_dask.execution.processes import LOOPBACK
from ecap_dask.execution.runner import Runner
from tests.support.commands import ROOT, answer, background, ecap, listeners, python, wait_for


def tls_flags(keys):
    return keys.worker_arguments()  # ecap names them as Dask does


@pytest.fixture(scope="module")
def tls_cluster(tmp_path_factory):
    """The scheduler file and keys of `dask scheduler` and `dask worker`, set up by deploy/dask-tls.yaml."""
    folder = tmp_path_factory.mktemp("cluster")
    keys, file, config = Keys.generate(folder), folder / "scheduler.json", folder / "dask.yaml"
    config.write_text((ROOT / "deploy" / "dask-tls.yaml").read_text().replace("/path/to", str(folder)))
    place = ["--host", "127.0.0.1", "--dashboard-address", LOOPBACK, "--scheduler-file", file]
    scheduler = python("distributed.cli.dask_scheduler", *place, "--port", 0, "--protocol", "tls")
    worker = python("distributed.cli.dask_worker", *place, "--nthreads", 2, "--no-nanny", "--protocol", "tls")
    with (
        background(scheduler, folder / "scheduler.log", DASK_CONFIG=str(config)),
        background(worker, folder / "worker.log", DASK_CONFIG=str(config)),
    ):
        wait_for(lambda: "Registered to" in (folder / "worker.log").read_text(), "the worker")
        yield file, keys, config


def test_threads_open_no_port(study, tmp_path, monkeypatch):
    before, during = listeners(psutil.Process()), set()
    monkeypatch.setattr(Runner, "_report", lambda *_: during.update(listeners(psutil.Process()), [None]))
    ecap("fit", *study.arguments(tmp_path), "--workers", 2)
    assert during - before == {None}


@pytest.mark.slow
def test_by_address_from_a_text_file(study, two_processes, tmp_path):
    ecap("fit", *study.arguments(tmp_path, "--scheduler", two_processes.scheduler.address, x=study.x))
    assert answer(tmp_path) == study.answer()
    assert len(two_processes.nthreads()) == 2, "the cluster is the user's, and must stay up"


@pytest.mark.slow
def test_cross_validation_by_address(study, two_processes, tmp_path):
    ecap("cv", *study.arguments(tmp_path, "--folds", 3, "--scheduler", two_processes.scheduler.address))
    assert answer(tmp_path) == study.answer("--folds", 3, command="cv")


@pytest.mark.slow
def test_by_scheduler_file_with_tls(study, tls_cluster, tmp_path):
    file, keys, _ = tls_cluster
    ecap("fit", *study.arguments(tmp_path, "--scheduler", file, *tls_flags(keys)))
    assert answer(tmp_path) == study.answer()


@pytest.mark.slow
def test_tls_from_dasks_configuration(study, tls_cluster, tmp_path):
    file, _, config = tls_cluster
    tls = yaml.safe_load(config.read_text())["distributed"]["comm"]["tls"]
    with dask.config.set(
        {"distributed.comm.tls": dask.config.merge(dask.config.get("distributed.comm.tls"), tls)}
    ):
        ecap("fit", *study.arguments(tmp_path, "--scheduler", json.loads(file.read_text())["address"]))
    assert answer(tmp_path) == study.answer()


def test_tls_without_the_right_keys_is_refused(study, tls_cluster, tmp_path):
    fit = ["fit", *study.arguments(tmp_path / "out", "--scheduler", tls_cluster[0])]
    assert "uses TLS. Give --tls-ca-file" in ecap(*fit, fails=True)
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        assert "Cannot connect" in ecap(*fit, *tls_flags(Keys.generate(tmp_path)), fails=True)


def test_a_missing_scheduler_file_is_refused_at_once(study, tmp_path):
    said = ecap("fit", *study.arguments(tmp_path, "--scheduler", tmp_path / "gone.json"), fails=True)
    assert "gone.json is not a Dask scheduler file" in said


def test_a_worker_that_cannot_see_the_store_is_named(study, two_processes, tmp_path):
    matrix = as_matrix(shutil.copytree(study.store, tmp_path / "local.zarr"))
    shutil.rmtree(tmp_path / "local.zarr")
    with pytest.raises(EcapError, match=r"The worker tcp://\S+ on \S+ cannot read .*local\.zarr"):
        Runner(two_processes).check_workers(matrix)


def test_a_worker_with_another_version_is_named_before_any_work(study, two_processes, tmp_path):
    def set_version(version):
        from ecap_dask import _version

        _version.__version__, version = version, _version.__version__
        return version

    worker = min(two_processes.nthreads())
    version = two_processes.run(set_version, "0.0.1", workers=[worker])[worker]
    try:
        said = ecap(
            "fit", *study.arguments(tmp_path, "--scheduler", two_processes.scheduler.address), fails=True
        )
    finally:
        two_processes.run(set_version, version, workers=[worker])
    assert f"The worker {worker}" in said
    assert "has 0.0.1 of ecap-dask" in said
    assert not list(tmp_path.glob(".work/checkpoints/*"))
