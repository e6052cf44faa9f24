"""What to ask a batch queue for, from flags or else from Dask's ``jobqueue`` configuration."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from ecap_dask.errors import EcapError
from ecap_dask.settings import parse_size

SYSTEMS = ("slurm", "pbs", "lsf", "sge")
DEFAULT_CORES = 1
DEFAULT_MEMORY = "4GB"
DEFAULT_WALLTIME = "00:30:00"

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
# What a bare number and a pair of numbers mean differs between the systems.
_SHORT_FORMS = {"slurm": ("m", "ms"), "pbs": ("s", "ms"), "lsf": ("m", "hm"), "sge": ("s", "")}


@dataclass(frozen=True)
class Request:
    """What the user asked for each job; None leaves it to the configuration."""

    queue: str | None = None
    account: str | None = None
    cores: int | None = None
    job_memory: str | None = None
    walltime: str | None = None


@dataclass(frozen=True)
class Resources:
    """One job's needs. ``memory`` is in bytes and ``walltime`` in seconds."""

    system: str
    queue: str | None
    account: str | None
    cores: int
    memory: int
    walltime: int

    @classmethod
    def resolve(cls, system: str, request: Request) -> Resources:
        def choose(given: Any, key: str, default: Any = None) -> Any:
            return configured(system, key, default) if given is None else given

        memory = choose(request.job_memory, "memory", DEFAULT_MEMORY)
        try:
            size = parse_size(memory)
        except EcapError:
            size = 0
        if size < 1e6:
            raise EcapError(f"--job-memory must be a size such as 8GB; got {memory!r}.")
        cores = choose(request.cores, "cores", DEFAULT_CORES)
        if not isinstance(cores, int) or cores < 1:
            raise EcapError(f"--cores must be a whole number of at least 1; got {cores!r}.")
        account = choose(request.account, "account", configured(system, "project"))
        return cls(
            system,
            _directive_word("--queue", choose(request.queue, "queue")),
            _directive_word("--account", account),
            cores,
            size,
            parse_walltime(str(choose(request.walltime, "walltime", DEFAULT_WALLTIME)), system),
        )

    def configured(self, key: str, default: Any = None) -> Any:
        return configured(self.system, key, default)

    def describe(self) -> str:
        return f"{self.cores} core(s), {self.memory / 1e9:.3g} GB and {self.clock}"

    @property
    def clock(self) -> str:
        """The walltime as the system writes it."""
        if self.system == "lsf":
            return "{:02d}:{:02d}".format(*divmod(-(-self.walltime // 60), 60))
        return f"{self.walltime // 3600:02d}:{self.walltime // 60 % 60:02d}:{self.walltime % 60:02d}"

    @property
    def mebibytes(self) -> int:
        return -(-self.memory // 2**20)

    @property
    def sge_resources(self) -> str:
        """Grid Engine counts memory by the slot."""
        return self.configured("resource-spec", f"mem_free={-(-self.mebibytes // self.cores)}M")

    @property
    def extra_directives(self) -> list[str]:
        extra = list(self.configured("job-extra-directives", []))
        # Each site names its parallel environments; smp is the usual name for one node's cores.
        if self.system == "sge" and self.cores > 1 and not any(line.startswith("-pe") for line in extra):
            extra.append(f"-pe smp {self.cores}")
        return extra


def configured(system: str, key: str, default: Any = None) -> Any:
    import dask.config

    value = dask.config.get(f"jobqueue.{system}.{key}", None)
    return default if value is None else value


def parse_walltime(text: str, system: str) -> int:
    """Seconds in ``90m``, ``2h``, ``HH:MM:SS``, ``D-HH:MM:SS`` or one of the system's shorter forms."""
    seconds = 0.0
    if match := re.fullmatch(r"(\d+\.?\d*) ?([smhd])", text):
        seconds = float(match[1]) * _UNITS[match[2]]
    elif match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text):
        numbers = match[2].split(":")
        units = "hms" if match[1] or len(numbers) == 3 else _SHORT_FORMS[system][len(numbers) - 1]
        seconds = int(match[1] or 0) * _UNITS["d"]
        seconds += sum(int(number) * _UNITS[unit] for number, unit in zip(numbers, units, strict=False))
    if seconds < 1:
        raise EcapError(f"--walltime must be a time such as 02:00:00, 90m or 2h; got {text!r}.")
    return round(seconds)


def _directive_word(flag: str, value: Any) -> str | None:
    """No shell reads a directive. All four systems take double quotes, but agree on no escape."""
    if value is None:
        return None
    text = str(value)
    if not text or not text.isprintable() or set(text) & set('"\\`#'):
        raise EcapError(f"{flag} cannot be {text!r}: a job script has no safe way to write that name.")
    return text if re.fullmatch(r"[\w.@:,+/=-]+", text) else f'"{text}"'
