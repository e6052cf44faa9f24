import asyncio
import logging
import multiprocessing
import os
import threading

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from distributed.nanny import WorkerProcess
from distributed.process import AsyncProcess
from threadpoolctl import threadpool_info, threadpool_limits

from ecap_dask.clusters.clients import active_client
from ecap_dask.errors import EcapError
from ecap_dask.execution.processes import LOOPBACK, local_client
from ecap_dask.execution.runner import Runner
from ecap_dask.runs.checkpoints import Checkpoints
from tests.support import plain
from tests.support.commands import PATIENCE, listeners, wait_for

WEIGHTS = np.linspace(1, 2, 50)


def in_process_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=LOOPBACK,
        worker_dashboard_address=LOOPBACK,
        silence_logs=logging.CRITICAL,
    )


@pytest.fixture(params=["one thread", "threads", "processes"])
def make_runner(request):
    client = request.getfixturevalue("two_processes") if request.param == "processes" else None
    return lambda **options: Runner(client, threads=1 if request.param == "one thread" else 3, **options)


@pytest.mark.parametrize("count", [0, 1, 300])
def test_results_come_in_order_and_equal_a_plain_loop(make_runner, count):
    results = list(make_runner().map("Draws", plain.draw, range(count), shared=(WEIGHTS,)))
    assert [result["item"] for result in results] == list(range(count))
    for item, result in enumerate(results):
        np.testing.assert_array_equal(result["value"], plain.draw(WEIGHTS, item)["value"])
        assert result["value"].flags.writeable


def test_progress_counts_up_to_the_total(make_runner):
    reports = []
    runner = make_runner(progress=lambda *report: reports.append(report))
    list(runner.map("Draws", plain.draw, range(5), shared=(WEIGHTS,)))
    assert reports == [("Draws", done, 5) for done in range(6)]


def test_a_tasks_error_reaches_the_caller_and_the_runner_goes_on(make_runner):
    runner = make_runner()
    with pytest.raises(EcapError, match=r"^item 7 is bad$"):
        list(runner.map("Refusal", plain.refuse, range(100), shared=(7,)))
    assert len(list(runner.map("Refusal", plain.refuse, range(5), shared=(7,)))) == 5


def test_tasks_get_one_blas_thread_and_the_caller_keeps_its_own(make_runner):
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        results = list(make_runner().map("Where", plain.whereabouts, range(4)))
        assert {int(result["blas_threads"]) for result in results} == {1}
        assert threadpool_info() == before


def test_only_items_without_a_checkpoint_are_computed(make_runner, tmp_path):
    def squares(items, **options):
        runner = make_runner(checkpoints=Checkpoints(tmp_path / "checkpoints"))
        results = runner.map("Squares", plain.counted, items, shared=(str(tmp_path),), **options)
        assert [result["square"] for result in results] == [item**2 for item in items]
        return plain.calls(tmp_path)

    assert squares([1, 3]) == [1, 3]
    assert squares(range(5)) == [0, 2, 4]
    assert squares(range(5)) == []
    assert squares(range(2), cheap=True) == [0, 1]


def test_checkpoints_are_not_reused_for_other_arguments(tmp_path):
    runner = Runner(checkpoints=Checkpoints(tmp_path))
    (first,) = runner.map("Draws", plain.draw, [0], shared=(WEIGHTS,))
    (second,) = runner.map("Draws", plain.draw, [0], shared=(2 * WEIGHTS,))
    np.testing.assert_array_equal(second["value"], 2 * first["value"])


def test_threads_run_at_the_same_time():
    barrier = threading.Barrier(3)
    results = Runner(threads=3).map("Meet", lambda item: {"place": barrier.wait(PATIENCE)}, range(3))
    assert sorted(result["place"] for result in results) == [0, 1, 2]


def test_threads_stop_when_the_caller_does(tmp_path):
    results = Runner(threads=2).map("Squares", plain.counted, range(10_000), shared=(str(tmp_path),))
    next(results)
    results.close()
    wait_for(lambda: not any(t.name.startswith("ecap") for t in threading.enumerate()), "the threads to end")
    assert len(plain.calls(tmp_path)) < 100


def test_both_processes_get_work(two_processes):
    runner = Runner(two_processes)
    workers = set(two_processes.run(os.getpid).values())
    seen = set()

    def both_seen():
        seen.update(int(result["process"]) for result in runner.map("Where", plain.whereabouts, range(8)))
        return seen == workers

    wait_for(both_seen, "both workers to take a task")
    assert len(workers - {os.getpid()}) == 2


def test_local_processes_listen_on_loopback_only(two_processes):
    addresses = listeners(psutil.Process())
    assert len(addresses) >= 5  # the scheduler, two nannies and two workers
    assert {address.ip for address in addresses} == {"127.0.0.1"}


class TaskCounter(SchedulerPlugin):
    def __init__(self):
        self.total = self.most = 0

    def update_graph(self, scheduler, *, keys, **_):
        self.total += len(keys)
        self.most = max(self.most, len(scheduler.tasks))


def test_the_task_graph_stays_small_and_is_freed():
    with in_process_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        counter = TaskCounter()
        cluster.scheduler.add_plugin(counter)
        runner = Runner(client)
        assert sum(1 for _ in runner.map("Many", plain.refuse, range(20_000), shared=(-1,))) == 20_000
        assert counter.total < 1000
        assert counter.most < 50
        wait_for(lambda: not any(key.startswith("Many") for key in list(cluster.scheduler.tasks)), "release")


def test_a_run_waits_for_its_first_worker_and_outlives_it():
    with in_process_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:
        runner = Runner(client, watch=lambda unfinished: cluster.scale(1))
        results = runner.map("Draws", plain.draw, range(200), shared=(WEIGHTS,))
        items = [next(results)["item"]]
        cluster.sync(cluster.scale_down, list(cluster.workers))
        items += [result["item"] for result in results]
    assert items == list(range(200))


def test_losing_the_scheduler_is_a_plain_error():
    with in_process_cluster(1) as cluster, Client(cluster, set_as_default=False, timeout=1) as client:
        results = Runner(client).map("Draws", plain.draw, range(10_000), shared=(WEIGHTS,))
        next(results)
        cluster.close()
        with pytest.raises(EcapError, match="Lost the Dask scheduler"):
            list(results)


@pytest.mark.slow
def test_a_task_that_kills_every_worker_is_a_plain_error(monkeypatch):
    monkeypatch.setattr("ecap_dask.execution.workers._RETRIES", 1)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_client(1) as client,
        pytest.raises(EcapError, match="Workers keep dying in the stage 'Doom'"),
    ):
        list(Runner(client).map("Doom", plain.die, [0]))


@pytest.mark.slow
@pytest.mark.parametrize("carries_on", [False, True])
def test_a_cluster_survives_losing_a_worker_that_had_only_just_started(monkeypatch, carries_on):
    """Delays stretch the moment in which the nanny starts one worker and still waits for the last."""
    connected, start = WorkerProcess._wait_until_connected, AsyncProcess.start
    settled = threading.Event()

    async def die_once_connected(worker, *args):
        monkeypatch.setattr(WorkerProcess, "_wait_until_connected", connected)
        message = await connected(worker, *args)
        monkeypatch.setattr(AsyncProcess, "start", start_slowly)
        psutil.Process(worker.pid).kill()
        await asyncio.sleep(0.5)
        settled.set()
        return message

    async def start_slowly(process):
        await asyncio.sleep(2)
        await start(process)

    before = set(multiprocessing.active_children())
    with local_client(1) as client:
        (nanny,) = client.cluster.workers.values()
        monkeypatch.setattr(WorkerProcess, "_wait_until_connected", die_once_connected)
        psutil.Process(nanny.pid).kill()
        assert settled.wait(PATIENCE)
        if carries_on:
            assert client.submit(abs, -1).result(PATIENCE) == 1
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.slow
def test_the_active_client_is_found_but_not_from_inside_a_task(two_processes):
    assert active_client() is None
    with two_processes.as_current():
        assert active_client() is two_processes
    assert two_processes.submit(active_client, pure=False).result() is None
