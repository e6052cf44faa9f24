"""A cluster over three hosts, with TLS, that loses one. `make test-hosts` runs these; otherwise they skip.

Dask keeps its default timeouts, so each test waits as long as a user would for the loss to be noticed.
"""

import os
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

from ecap_dask.clusters.tls import Keys
from ecap_dask.execution.processes import LOOPBACK
from ecap_dask.pipeline.background.choice import is_exact
from tests.support.commands import PATIENCE, answer, background, ecap, python, wait_for
from tests.support.hosts import cut_off_at, private_hosts

pytestmark = pytest.mark.skipif("TEST_HOSTS" not in os.environ, reason="`make test-hosts` runs these")

FAMILIES, SIBLINGS, P, TRAITS, MEMORY = 60, 8, 3000, 24, 1_000_000
N = FAMILIES * SIBLINGS


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    """Of sibships, whose traits have one causal variant each beside many small effects."""
    folder, rng = tmp_path_factory.mktemp("sibships"), np.random.default_rng(0)
    parents = rng.random((2, 2, FAMILIES, 1, P)) < rng.uniform(0.1, 0.5, P)
    inherited = (rng.random((2, FAMILIES, SIBLINGS, P // 50)) < 0.5).repeat(50, axis=3)
    X = np.where(inherited, *parents).sum(axis=0, dtype=np.int8).reshape(N, P)
    ids, names = [f"s{i}" for i in range(N)], [f"v{j}" for j in range(P)]
    chromosomes, positions = 1 + np.arange(P) // 1000, 1000 * (1 + np.arange(P) % 1000)
    bed, alleles = folder / "X.bed", {"allele_1": ["A"] * P, "allele_2": ["G"] * P}
    to_bed(bed, X, {"iid": ids, "sid": names, "chromosome": chromosomes, "bp_position": positions} | alleles)

    causal, unit = np.linspace(100, P - 100, TRAITS).astype(int), (X - X.mean(axis=0)) / X.std(axis=0)
    Y = 0.7 * unit[:, causal] + unit @ rng.normal(0, P**-0.5, (P, TRAITS)) + rng.normal(size=(N, TRAITS))
    pd.DataFrame({"id": ids, "y": Y[:, 0]}).to_csv(folder / "y.csv", index=False)
    traits = pd.DataFrame({"#chr": chromosomes, "start": positions - 1, "end": positions, "id": names})
    traits = traits.iloc[causal].join(pd.DataFrame(Y.T, causal, ids))
    traits.to_csv(folder / "traits.bed", sep="\t", index=False)
    z = rng.normal(size=N) @ unit / N**0.5 + 9 * np.isin(np.arange(P), causal)
    gwas = {"variant": names, "chromosome": chromosomes, "position": positions, "z": z, "n": 50_000}
    pd.DataFrame(gwas | {"effect_allele": "A", "other_allele": "G"}).to_csv(folder / "gwas.csv", index=False)

    assert not is_exact(N, MEMORY)
    return {
        "fit": [bed, "--y", folder / "y.csv", "--response", "y", "--memory", MEMORY],
        "scan": [bed, "--y", folder / "traits.bed", "--window", "50kb"],
        "finemap": [folder / "gwas.csv", "--reference", bed, "--window", "20kb"],
    }


@pytest.mark.parametrize(
    ("command", "stage"),
    [("fit", "Kinship"), ("fit", "Chains"), ("scan", "Batches of traits"), ("finemap", "Loci")],
)
def test_a_run_that_loses_a_host_equals_one_on_threads(commands, command, stage, tmp_path):
    arguments = [command, *commands[command], "--seed", 1]
    keys, file = Keys.generate(tmp_path), tmp_path / "scheduler.json"
    cluster = ["--scheduler-file", file, "--protocol", "tls", "--dashboard-address", LOOPBACK]
    cluster += keys.worker_arguments()
    logs = {name: tmp_path / f"{name}.log" for name in ("scheduler", "kept", "lost", "ecap")}
    with ExitStack() as stack:
        head, lost, kept = stack.enter_context(private_hosts(3))  # a lone task goes to the lower address
        ecap(*arguments, "--out", tmp_path / "threads", "--scheduler", "threads")

        def start(host, log, *words, **variables):
            return stack.enter_context(background(host.command(*python(*words)), logs[log], **variables))

        start(head, "scheduler", "distributed.cli.dask_scheduler", *cluster, "--host", head.address)
        worker = ["distributed.cli.dask_worker", *cluster, "--nthreads", 1, "--host"]
        start(kept, "kept", *worker, kept.address)
        start(lost, "lost", *worker, lost.address, **cut_off_at(stage))
        for name in ("kept", "lost"):
            wait_for(lambda log=logs[name]: "Registered to" in log.read_text(), "the workers")
        there = ["--out", tmp_path / "hosts", "--scheduler", file, *keys.worker_arguments()]
        run = start(head, "ecap", "ecap_dask", *arguments, *there)
        assert run.wait(PATIENCE) == 0, logs["ecap"].read_text()
        assert lost.is_cut_off and not kept.is_cut_off
    assert f"Remove worker addr: tls://{lost.address}" in logs["scheduler"].read_text()
    assert answer(tmp_path / "hosts") == answer(tmp_path / "threads")
