"""A folder of each format version, as a release wrote it, opens whole. The fixtures are never made again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecap_dask import load_cv, load_result
from ecap_dask.results.kinds import FIT
from ecap_dask.results.report import report_html


@pytest.fixture(params=range(1, FIT.version + 1))
def folder(request):
    return Path(__file__).parent / "fixtures" / f"version{request.param}"


def assert_numbers_are_those_of(path, table):
    written = pd.read_csv(path, sep="\t").select_dtypes(["number", "bool"])
    np.testing.assert_allclose(table[written.columns].astype(float), written.astype(float), rtol=1e-9)


def test_the_fit_opens_whole(folder):
    result, summary = load_result(folder), json.loads((folder / "summary.json").read_text())
    assert (result.selected, result.lam, result.notices) == (
        summary["selected"],
        summary["lambda"],
        summary["notices"],
    )
    assert summary["settings"].items() <= vars(result.settings).items()
    assert summary["diagnostics"].items() <= vars(result.diagnostics).items()
    assert result.credible_set_table()["features"].tolist() == [
        found["features"] for found in summary["credible_sets"]
    ]
    assert result.features["chromosome"].tolist() == ["1"] * 5 + ["X"] * 5
    for name in ("features", "models", "samples"):
        assert_numbers_are_those_of(folder / f"{name}.tsv", getattr(result, name))
    figures, added = report_html(result, load_cv(folder)).count("<svg"), folder.name >= "version3"
    assert (result.signals is not None) == added
    assert np.sign(figures - 9 - bool(result.eta_evidence)) == added


@pytest.mark.parametrize("prediction", ["average", "selected"])
def test_the_fit_predicts_what_it_did(folder, prediction):
    then = json.loads((folder / "predictions.json").read_text())
    now = load_result(folder).predict(then["X"], pd.DataFrame({"sex": then["sex"]}), prediction=prediction)
    np.testing.assert_allclose(now, then[prediction], atol=1e-3)


def test_the_cross_validation_opens_whole(folder):
    cv = load_cv(folder)
    assert cv.error == json.loads((folder / "cv.json").read_text())["error"]
    for name in ("splits", "predictions", "frequencies"):
        assert_numbers_are_those_of(folder / f"cv_{name}.tsv", getattr(cv, name))
