"""What to ask a batch queue for, from flags or else from Dask's ``jobqueue`` configuration."""

from __future__ import annotations

import logging
import re
from dataclasses import asdict, dataclass, field
from typing import Any

from ecap_dask.clusters.overrides import SBATCH_VARIABLES, overridden, sets
from ecap_dask.clusters.queues import sge_counts_by_slot
from ecap_dask.errors import EcapError
from ecap_dask.settings import parse_size

SYSTEMS = ("slurm", "pbs", "lsf", "sge")
DEFAULT_CORES = 1
DEFAULT_MEMORY = "4GB"
DEFAULT_WALLTIME = "00:30:00"

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
# What a bare number and a pair of numbers mean differs between the systems.
_SHORT_FORMS = {"slurm": ("m", "ms"), "pbs": ("s", "ms"), "lsf": ("m", "hm"), "sge": ("s", "")}

logger = logging.getLogger("ecap_dask")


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
    flags: frozenset[str] = field(default=frozenset(), compare=False)
    """The fields of the ``Request`` that were given. Nothing in the configuration may override those."""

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
            frozenset(name for name, value in asdict(request).items() if value is not None),
        )

    def configured(self, key: str, default: Any = None) -> Any:
        return configured(self.system, key, default)

    def describe(self, *settings: str) -> str:
        """The request in words, with the directives, and any other ``settings``, that change it."""
        free = {"cores", "job_memory", "walltime"} - self.flags
        changes = [
            line for line in self._configured_directives if any(sets(self.system, f, line) for f in free)
        ]
        spec = self.configured("resource-spec")
        if spec and free - {"walltime"}:
            changes.append(self.resource_spec)
        text = f"{self.cores} core(s), {self.memory / 1e9:.3g} GB and {self.clock}"
        if changes or settings:
            text += f", unless Dask's configuration changes that with {', '.join([*changes, *settings])}"
        return text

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
    def resource_spec(self) -> str:
        """What PBS or Grid Engine is asked for with ``-l``, apart from time."""
        spec = self._with_flags(self.configured("resource-spec", ""))
        if self.system == "sge":
            by_slot = self.cores > 1 and sge_counts_by_slot("mem_free")
            wanted = {"job_memory": f"mem_free={self._slot_mebibytes if by_slot else self.mebibytes}M"}
        else:
            wanted = {"cores": f"ncpus={self.cores}", "job_memory": f"mem={self.mebibytes}mb"}
        if not spec:
            return ":".join(["select=1", *wanted.values()]) if self.system == "pbs" else wanted["job_memory"]
        for flag, text in wanted.items():
            if flag in self.flags and not sets(self.system, flag, spec):
                spec, chunks = re.subn(r"\bselect=[^,+\s]+", rf"\g<0>:{text}", spec)
                spec = spec if chunks else f"{spec},{text}"
        return spec

    @property
    def extra_directives(self) -> list[str]:
        """The configured directives, and those that dask-jobqueue leaves out."""
        own = []
        if self.system in ("pbs", "sge"):
            # Unlike Slurm and LSF, these pass on no environment unasked. And their default shell may be csh.
            own += ["-V", "-S /bin/bash"]
        extra = list(filter(None, map(self._with_flags, self._configured_directives)))
        # Each site names its parallel environments; smp is the usual name for one node's cores.
        if self.system == "sge" and self.cores > 1 and not any(sets("sge", "cores", line) for line in extra):
            own.append(f"-pe smp {self.cores}")
        return [*self.without_skipped(own), *extra]

    @property
    def overridden_variables(self) -> list[str]:
        """The environment variables that would beat the flags, and must be unset to submit a job."""
        flags = sorted(self.flags) if self.system == "slurm" else []
        return [name for flag in flags for name in SBATCH_VARIABLES.get(flag, [])]

    def without_skipped(self, directives: list[str]) -> list[str]:
        skipped = self.configured("job-directives-skip", [])
        return [line for line in directives if not any(skip in line for skip in skipped)]

    def warn_of_skipped_flags(self, script: str) -> None:
        """A site may refuse a directive, so ``job-directives-skip`` is obeyed even against a flag."""
        directives = re.findall(r"^#\S+ (.*)", script, re.MULTILINE)
        for flag in sorted(self.flags - {"cores"} if self.cores == 1 else self.flags):
            if not any(sets(self.system, flag, line) for line in directives):
                logger.warning(
                    "--%s does not reach the queue: jobqueue.%s.job-directives-skip, in Dask's "
                    "configuration, drops its directive.",
                    flag.replace("_", "-"),
                    self.system,
                )

    @property
    def _configured_directives(self) -> list[str]:
        return self.configured("job-extra-directives") or self.configured("job-extra", [])

    @property
    def _slot_mebibytes(self) -> int:
        return -(-self.mebibytes // self.cores)

    def _with_flags(self, directive: str) -> str:
        memory = {"sge": f"{self._slot_mebibytes}M", "pbs": f"{self.mebibytes}mb"}
        values = {"queue": "", "account": "", "cores": str(self.cores), "walltime": self.clock}
        values["job_memory"] = memory.get(self.system, f"{self.mebibytes}MB")
        return overridden(self.system, directive, {flag: values[flag] for flag in self.flags})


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
