from ecap_dask.runs.machine import available_memory
from ecap_dask.settings import Settings


def test_the_default_budget_grows_with_the_samples_as_far_as_the_machine_allows():
    def budget(n, available, **given):
        return Settings(**given).budgeted(n, lambda: available).memory_bytes / 1e9

    assert budget(10_000, 10**12) == budget(10_000, 10**9) == budget(500_000, 10**9) == 1
    assert (budget(500_000, 10**12), budget(500_000, 16 * 10**9)) == (23, 8)
    assert budget(500_000, 10**12, memory="2GB") == 2


def test_a_slurm_jobs_limit_is_followed(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert available_memory() == 300 * 2**20
