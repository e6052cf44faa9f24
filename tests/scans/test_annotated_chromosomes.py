import numpy as np
import pytest

from ecap_dask.scans.annotations import Annotations


@pytest.mark.parametrize(
    ("others", "chromosome", "inside"),
    [
        ("", "23", [1, 0]),
        ("PAR1 150 250", "X", [1, 1]),
        ("chr23 150 250", "23", [0, 1]),
        ("chr23 150 250", "X", [1, 0]),
        ("chr29 150 250", "23", [0, 0]),
    ],
)
def test_regions_on_x_reach_23_only_in_humans(tmp_path, others, chromosome, inside):
    (bed := tmp_path / "peaks.bed").write_text(f"chrX 50 150\n{others}")
    variants = {"chromosome": np.array([chromosome] * 2, object), "position": np.array([100.0, 200.0])}
    assert Annotations.read([bed], None, True, []).at(variants, None)[:, 0].tolist() == inside
