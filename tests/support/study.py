"""A small study on disk, and the undisturbed local runs that all others must equal."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.support.commands import answer, ecap

OUT_OF_CORE = ("--memory", "200KB")


class Study:
    def __init__(self, folder):
        self.folder = folder
        self.x, self.store, self.y = folder / "X.csv", folder / "X.zarr", folder / "y.csv"
        rng = np.random.default_rng(0)
        ids = pd.Index([f"s{i}" for i in range(60)], name="id")
        X = pd.DataFrame(rng.normal(size=(60, 2000)).round(3), ids).add_prefix("g")
        # Weak effects too, so that the probabilities depend on every chain.
        y = X[["g5", "g700", "g1999", "g20"]] @ [2, -2, 1.5, 0.5] + rng.normal(size=60)
        X.to_csv(self.x)
        pd.DataFrame({"y": y, "z": X["g9"] + rng.normal(size=60) / 2}).to_csv(self.y)
        ecap("convert", self.x, "--out", self.store, "--features-in", "columns")
        self._runs = {}

    def arguments(self, out, *options, x=None):
        """Of fit, cv or batch plan. Where an option is repeated, the last one counts."""
        data = [x or self.store, "--y", self.y, "--response", "y"]
        return [*data, "--out", out, "--seed", 7, "--chains", 8, *options]

    def _undisturbed(self, command, options):
        if (command, options) not in self._runs:
            out = self.folder / f"undisturbed-{len(self._runs)}"
            said = ecap(command, *self.arguments(out, *options), "--workers", 1)
            self._runs[command, options] = answer(out), said
        return self._runs[command, options]

    def answer(self, *options, command="fit"):
        return self._undisturbed(command, options)[0]

    def stages(self, *options):
        said = self._undisturbed("fit", options)[1]
        return list(dict.fromkeys(re.findall(r"^[\d:]+ (.+): \d+ of \d+$", said, re.MULTILINE)))


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("study"))
