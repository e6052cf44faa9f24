"""What this process may use."""

from __future__ import annotations

import os


def available_memory() -> int:
    """That of the machine, or less under a container's, a shell's or a Slurm job's limit."""
    from distributed.system import memory_limit

    megabytes = int(os.environ.get("SLURM_MEM_PER_NODE") or 0) or (
        int(os.environ.get("SLURM_MEM_PER_CPU") or 0) * int(os.environ.get("SLURM_CPUS_ON_NODE") or 1)
    )
    return min(memory_limit(), megabytes * 2**20 or memory_limit())
