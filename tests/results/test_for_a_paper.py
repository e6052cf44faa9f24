"""The coverage of credible sets, the table of sets, and the figures as files."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from ecap_dask import EcapError, ECAPRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(150, 1)) + 0.15 * RNG.normal(size=(150, 10))).add_prefix("<g>&")
Y = 0.6 * X.iloc[:, 3] + RNG.normal(size=150)


def fitted(**settings):
    return ECAPRegressor(random_state=0, max_size=1, **settings).fit(X, Y).result_


@pytest.mark.parametrize("coverage", [0.5, 0.8, 0.99])
def test_a_set_is_the_fewest_features_that_reach_the_coverage(coverage):
    result = fitted(coverage=coverage)
    sums = np.cumsum(np.sort(result.features["pip"])[::-1])
    (found,) = result.credible_sets
    assert len(found.features) == np.searchsorted(sums, coverage) + 1
    assert f"{coverage:.0%} probability" in result._repr_html_() or len(found.features) == 1
    with pytest.raises(EcapError, match="coverage must be"):
        fitted(coverage=95)


def test_a_folder_has_a_row_for_each_set_and_a_file_for_each_figure(tmp_path):
    result = fitted()
    result.save(tmp_path)
    (row,) = pd.read_csv(tmp_path / "sets.tsv", sep="\t").to_dict("records")
    (members,) = result.credible_set_table()["features"]
    assert (row["lead"], row["size"], row["members"]) == (members[0], len(members), ",".join(members))
    page, files = (tmp_path / "report.html").read_text(), sorted(tmp_path.glob("figures/*"))
    assert len(files) == page.count("<figure") - page.count('<p class="blank">') > 5
    assert all(ElementTree.parse(file).getroot().tag.endswith("svg") for file in files)
    own = tmp_path / "figures" / "01-mine.svg"
    own.write_text("<svg/>")
    result.save(tmp_path, overwrite=True, hide_samples=True)
    assert own.exists() and not list(tmp_path.glob("figures/*residuals*"))
    assert any("residuals" in file.name for file in files)
