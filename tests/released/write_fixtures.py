"""Pin a release. With that release installed, and this folder's parent on the path:

python -m tests.released.write_fixtures FOLDER      (a new folder with a neutral name: plans hold its path)
"""

import json
import logging
import os
import shlex
import sys
from pathlib import Path
from shutil import rmtree

import numpy as np
import pandas as pd
from click.testing import CliRunner

import ecap_dask
from ecap_dask.cli import main, terminal
from tests.released import interface

DATA = "X.csv --y y.csv --response t --covariates sex"
FIT = f"{DATA} --seed 3 --chains 4"


def run(line, status=0):
    outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def stop_at(message, line):
    """Press Ctrl-C when the command logs this message."""

    def interrupt(record):
        if record.getMessage() == message:
            raise KeyboardInterrupt
        return True

    terminal.SECONDS_BETWEEN_LINES = 0
    logging.getLogger("ecap_dask").addFilter(interrupt)
    run(line, status=130)
    logging.getLogger("ecap_dask").removeFilter(interrupt)


def write():
    rng, ids = np.random.default_rng(0), pd.Index([f"m{i}" for i in range(40)], name="id")
    X = pd.DataFrame(rng.normal(size=(40, 20)).round(2), ids, [f"g{j}" for j in range(20)])
    sex = np.resize(["F", "M"], 40)
    t = 2 * X["g3"] - 2 * X["g17"] + (sex == "M") + 0.5 * rng.normal(size=40)
    X.to_csv("X.csv")
    pd.DataFrame({"t": t.round(3), "sex": sex}).to_csv("y.csv")

    run("convert X.csv --features-in columns --out store.zarr")
    run(f"fit {FIT} --out result")
    run(f"cv {FIT} --folds 3 --out result")
    run("predict result X.csv --y y.csv --out predicted.tsv")
    stop_at("Chains: 2 of 4", f"fit {FIT} --out stopped-fit")
    stop_at("Splits: 2 of 3", f"cv {FIT} --folds 3 --out stopped-cv")
    run(f"batch plan {FIT} --parts 2 --out batch")
    run("batch run batch --part 0")
    pinned = {
        "names": ecap_dask.__all__,
        "signatures": interface.signatures(),
        "flags": interface.flags(),
        "outputs": interface.outputs(run),
        "scores": interface.scores(),
        "paper": interface.paper_fits(),
    }
    Path("interface.json").write_text(json.dumps(pinned, indent=1) + "\n")
    for folder in ("now", "now.zarr", "planned", "result/.work"):
        rmtree(folder)
    for path in [*Path().rglob("*.sh"), Path("result/report.html")]:  # scripts name this machine's Python
        path.unlink()


if __name__ == "__main__":
    os.mkdir(sys.argv[1])
    os.chdir(sys.argv[1])
    write()
