"""What each release offered and wrote still works. The fixtures come from the releases themselves."""

import json
import pickle
import shutil
from contextlib import chdir
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import ecap_dask
from ecap_dask.runs.documents import read_document, write_document
from tests.released import interface
from tests.released.write_fixtures import CLASSES, FIT, LOCI, RESULTS, SCAN, estimators_data, run

HERE = Path(__file__).parent
RELEASES = ("0.2.0", "0.3.0", "0.4.0")
PINNED = {release: json.loads((HERE / release / "interface.json").read_text()) for release in RELEASES}
# By argument, as repr() gives them. Each has its line in CHANGELOG.md.
BETTER_DEFAULTS = {"reference": "None", "missing": "'auto'", "n_chains": "None", "memory": "'auto'"}
each_release = pytest.mark.parametrize("release", RELEASES)
since_0_3 = pytest.mark.parametrize("release", RELEASES[1:])

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def release():
    return RELEASES[-1]


@pytest.fixture
def pinned(release):
    return PINNED[release]


@pytest.fixture
def released(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / release, tmp_path / "study"))


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    with chdir(shutil.copytree(HERE / RELEASES[-1], tmp_path_factory.mktemp("outputs") / "study")):
        return interface.outputs(run)


def table(path):
    return pd.read_csv(path, sep="\t", float_precision="round_trip")


def unpickled(release, name):
    if pd.__version__.split(".")[0] < (then := PINNED[release]["pickles"]["pandas"]).split(".")[0]:
        pytest.skip(f"the pickle holds tables of pandas {then}")
    return pickle.loads((HERE / release / f"{name}.pickle").read_bytes())


def assert_same(first, second):
    pd.testing.assert_frame_equal(table(first), table(second), rtol=1e-6, atol=1e-9)


@each_release
def test_names_and_arguments_are_kept(pinned):
    for name, member in (dotted.split(".") for dotted in pinned.get("members", ())):
        assert member in dir(getattr(ecap_dask, name)), name
    assert set(pinned["names"]) <= set(ecap_dask.__all__)
    current = interface.signatures()
    for name, arguments in pinned["signatures"].items():
        for key, (kind, default) in arguments.items():
            assert current[name][key] == [kind, BETTER_DEFAULTS.get(key, default)], (name, key)
        positional = [key for key, (kind, _) in arguments.items() if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(current[name])[: len(positional)] == positional, name
        added = [default for key, (_, default) in current[name].items() if key not in arguments]
        assert not any("_empty" in default for default in added), name


@each_release
def test_flags_and_their_choices_are_kept(pinned):
    current = interface.flags()
    for command, flags in pinned["flags"].items():
        assert set(flags) - set(current[command]) == set(), command


@each_release
def test_files_columns_keys_and_attributes_are_kept(pinned, outputs):
    for output, names in pinned["outputs"].items():
        assert set(names) - set(outputs[output]) == set(), output
        if output.endswith((".tsv", ".parquet")):  # scripts cut columns by number
            assert outputs[output][: len(names)] == names


@each_release
def test_log_posterior_keeps_its_values(pinned):
    np.testing.assert_allclose(interface.scores(), pinned["scores"], rtol=1e-9)


def test_the_paper_preset_keeps_its_selection():
    fits = interface.paper_fits()
    for pinned in PINNED.values():
        for (selected, estimates), (then, estimated_then) in zip(fits, pinned["paper"], strict=True):
            assert selected == then
            np.testing.assert_allclose(estimates, estimated_then, rtol=1e-6)


@each_release
@pytest.mark.parametrize("matrix", ["X.csv", "store.zarr"])
def test_a_result_predicts_the_same_numbers(released, matrix):
    run(f"predict result {matrix} --y y.csv --out now.tsv")
    pd.testing.assert_frame_equal(table("now.tsv"), table("predicted.tsv"), rtol=1e-6)


@each_release
def test_a_store_a_result_and_a_cross_validation_open_whole(released):
    run("info store.zarr --verify")
    result, cv = ecap_dask.load_result("result"), ecap_dask.load_cv("result")
    for name, loaded in {"features": result.features, "cv_predictions": cv.predictions}.items():
        written = table(f"result/{name}.tsv")
        pd.testing.assert_frame_equal(loaded[written.columns], written, check_dtype=False)
    assert cv.error == json.loads(Path("result/cv.json").read_text())["error"]
    assert "g17" in run("report result").stdout
    result.save("again")
    assert ecap_dask.load_result("again").features.equals(result.features)


@since_0_3
@pytest.mark.parametrize("folder", RESULTS)
def test_each_kind_of_result_opens_reports_and_predicts(released, folder):
    written = table(f"{folder}/features.tsv")
    result = ecap_dask.load_result(folder)
    pd.testing.assert_frame_equal(result.features[written.columns], written, check_dtype=False)
    run(f"info {folder} --verify")
    assert "g3" in run(f"report {folder}").stdout
    result.save("again")
    for place in (folder, "again"):
        run(f"predict {place} X.csv --y more.csv {RESULTS[folder][1]} --out now.tsv")
        assert_same("now.tsv", f"predicted-{folder}.tsv")


@since_0_3
def test_a_cross_validation_of_two_classes_opens_whole(released):
    cv, written = ecap_dask.load_cv("classes"), json.loads(Path("classes/cv.json").read_text())
    assert cv.scores == written["scores"]
    assert cv.classes.case == "case"


def test_a_conditioned_and_weighted_fit_of_variants_predicts(released):
    assert "prior_weight" in ecap_dask.load_result("variants").features
    run("predict variants genotypes.vcf --out now.tsv")
    assert_same("now.tsv", "predicted-variants.tsv")


def test_a_fine_mapped_locus_opens_whole(released):
    locus, written = ecap_dask.load_result("locus"), table("locus/features.tsv")
    loaded = locus.features[written.columns].astype({"chromosome": int})
    pd.testing.assert_frame_equal(loaded, written, check_dtype=False)
    assert (locus.selected, locus.n_samples) == (["rs5"], 20_000)
    run("info locus --verify")
    assert "rs5" in run("report locus").stdout
    locus.save("again")
    for place in ("locus", "again"):
        run(f"export {place} --overwrite --out now.tsv")
        assert_same("now.tsv", "score.tsv")


@pytest.mark.parametrize(
    ("release", "folder", "trait", "lead"),
    [
        ("0.3.0", "scan", "gene0", "v2"),
        ("0.4.0", "scan", "gene0", "v2"),
        ("0.4.0", "annotated", "gene0", "v2"),
        ("0.4.0", "loci", "2:1-511000", "rs34"),
    ],
)
def test_a_scan_opens_whole(released, folder, trait, lead):
    scan = ecap_dask.load_scan(folder)
    tables = {
        "traits": scan.traits,
        "credible_sets": scan.credible_sets,
        "probabilities": scan.probabilities(),
    }
    for name, loaded in tables.items():
        written = pd.read_parquet(f"{folder}/{name}.parquet")
        pd.testing.assert_frame_equal(loaded[written.columns], written, check_dtype=False)
    if folder == "annotated":
        pd.testing.assert_frame_equal(scan.enrichment, table("annotated/enrichment.tsv"), check_dtype=False)
    assert scan.probabilities(trait).set_index("feature")["pip"].idxmax() == lead
    run(f"info {folder} --verify")
    run(f"report {folder}")
    assert trait in Path(folder, "report.html").read_text()


def test_stored_signals_colocalise_as_the_stored_comparison_says(released):
    written, summary = table("coloc/coloc.tsv"), json.loads(Path("coloc/coloc.json").read_text())
    run("coloc locus loci --overwrite --out coloc")
    pd.testing.assert_frame_equal(table("coloc/coloc.tsv")[written.columns], written, rtol=1e-6)
    assert (
        json.loads(Path("coloc/coloc.json").read_text())["verdicts"] == summary["verdicts"] == {"shared": 1}
    )


def test_a_pickled_fit_of_variants_predicts(pinned, released):
    predicted = unpickled("0.4.0", "variants").predict("genotypes.vcf")
    np.testing.assert_allclose(predicted, pinned["pickles"]["variants"], rtol=1e-6)


@pytest.mark.parametrize(
    ("release", "name"),
    [("0.2.0", "regressor"), *product(RELEASES[1:], ("regressor", "classifier"))],
)
def test_a_pickled_estimator_predicts_saves_and_fits_again(pinned, release, name, tmp_path):
    then, estimator = pinned["pickles"], unpickled(release, name)
    with chdir(HERE / RELEASES[-1]):
        X, more, sex = estimators_data()
    for method in ("predict", "predict_interval") if name == "regressor" else ("predict_proba",):
        np.testing.assert_allclose(getattr(estimator, method)(X, covariates=sex), then[method], rtol=1e-6)
    assert "g3" in estimator.result_._repr_html_()
    estimator.result_.save(tmp_path)
    pd.testing.assert_frame_equal(
        ecap_dask.load_result(tmp_path).predict(X, sex), estimator.result_.predict(X, sex)
    )
    assert 3 in clone(estimator).fit(X, more["spread" if name == "regressor" else "status"]).selected_


@pytest.mark.parametrize(
    ("release", "command", "folder", "output"),
    [
        *((release, f"fit {FIT}", "stopped-fit", "features.tsv") for release in RELEASES),
        *((release, f"cv {FIT} --folds 3", "stopped-cv", "cv_predictions.tsv") for release in RELEASES),
        *((release, f"fit {CLASSES}", "stopped-classes", "features.tsv") for release in RELEASES[1:]),
        *((release, f"scan {SCAN}", "stopped-scan", "traits.tsv") for release in RELEASES[1:]),
        ("0.4.0", f"finemap {LOCI}", "stopped-loci", "traits.tsv"),
    ],
)
def test_a_stopped_run_ends_as_a_fresh_one_does(released, command, folder, output):
    log = run(f"{command} --out {folder}").stderr
    run(f"{command} --out fresh")
    assert "computed again, so that no two models are mixed" in log
    assert "taken from checkpoints" not in log
    assert_same(f"{folder}/{output}", f"fresh/{output}")


@pytest.mark.parametrize(
    ("release", "command", "folder", "output"),
    [
        *((release, f"fit {FIT}", "batch", "features.tsv") for release in RELEASES),
        *((release, f"scan {SCAN}", "batch-scan", "traits.tsv") for release in RELEASES[1:]),
        ("0.4.0", f"finemap {LOCI}", "batch-loci", "traits.tsv"),
    ],
)
def test_a_half_run_batch_ends_as_a_fresh_run_does(released, release, command, folder, output):
    if release == "0.2.0":  # the data have moved since it was planned
        path = Path("batch/.work/plan.json")
        plan = read_document(path, "")
        plan["data"] |= {"x": [str(Path("X.csv").absolute())], "y": str(Path("y.csv").absolute())}
        write_document(path, plan)
    assert json.loads(run(f"batch status {folder} --json").stdout)["missing"] == [1]
    run(f"batch run {folder} --part 1")
    run(f"batch merge {folder}")
    run(f"{command} --out fresh")
    assert_same(f"{folder}/{output}", f"fresh/{output}")
