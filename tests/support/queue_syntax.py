"""The documented grammar of each option that our job scripts use.

From the manual pages qsub(1B) of OpenPBS, bsub of IBM Spectrum LSF and submit(1) of Grid Engine. The scripts
for Slurm and Grid Engine are also run for real, in tests/clusters.
"""

import re
import shlex

NAME = r"[A-Za-z][\w-]{0,14}"
TEXT = r".+"
CLOCK = r"\d+:[0-5]\d:[0-5]\d"
FLAG = None

GRAMMARS = {
    "slurm": (
        "#SBATCH",
        {
            **dict.fromkeys(["-J", "--job-name"], NAME),
            **dict.fromkeys(["-p", "--partition", "-A", "--account", "-o", "--output"], TEXT),
            **dict.fromkeys(["-n", "--ntasks", "--cpus-per-task"], r"[1-9]\d*"),
            **dict.fromkeys(["-t", "--time"], CLOCK),
            **{"--mem": r"\d+[KMGT]", "--array": r"\d+-\d+", "--requeue": FLAG, "--open-mode": "append"},
        },
    ),
    "pbs": (
        "#PBS",
        {
            **{"-N": NAME, "-q": r"[\w@.]+", "-A": TEXT, "-o": TEXT, "-S": r"/\S+", "-j": "oe|eo|n"},
            **{"-V": FLAG, "-r": "y|n", "-J": r"\d+-[1-9]\d*(:\d+)?"},
            "-l": rf"select=\d+(:ncpus=\d+|:mem=\d+(?i:[kmgt]?b))+|walltime={CLOCK}",
        },
    ),
    "lsf": (
        "#BSUB",
        {
            **{"-J": rf"{NAME}(\[[1-9]\d*-\d+\])?", "-q": TEXT, "-P": TEXT, "-o": TEXT, "-n": r"[1-9]\d*"},
            **{"-R": r"span\[hosts=1\]", "-M": r"\d+([KMGT]B)?", "-W": r"(\d+:)?\d+", "-r": FLAG},
        },
    ),
    "sge": (
        "#$",
        {
            **{"-N": NAME, "-q": TEXT, "-P": TEXT, "-o": TEXT, "-S": r"/\S+", "-j": "y|n", "-r": "y|n"},
            **{"-t": r"[1-9]\d*-\d+", "-pe": r"\w+ \d+", "-cwd": FLAG, "-V": FLAG},
            "-l": rf"mem_free=\d+[KMG]|h_rt={CLOCK}",
        },
    ),
}


def directives(script, system):
    """A script's directives as ``"OPTION VALUE"``, each checked against the system's grammar."""
    prefix, grammar = GRAMMARS[system]
    shebang, *lines = filter(None, script.splitlines())
    assert shebang.startswith("#!/")
    header = [line for line in lines if line.startswith(prefix)]
    assert lines[: len(header)] == header, "a directive after the first command is ignored"
    found = set()
    for line in header:
        _, option, *values = shlex.split(re.sub(r"^(\S+ --[\w-]+)=", r"\1 ", line))
        value = " ".join(values)
        assert (not values) if grammar[option] is FLAG else re.fullmatch(grammar[option], value), line
        assert len(values) <= 1 or option == "-pe", line
        found.add(f"{option} {value}".strip())
    return found
