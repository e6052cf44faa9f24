import pytest

from ecap_dask.data.variants.places import NOWHERE, Chromosomes


@pytest.mark.parametrize(
    ("own", "asked", "found"),
    [
        ("chr1 chrX", "01", "chr1"),
        ("chr1 chrX", "23", "chrX"),
        ("1 23 26", "chrM", "26"),
        ("25 23", "X", "23"),
        ("23 25", "PAR1", "25"),
        ("1 23", "25", None),
        ("23 29", "X", None),
        ("29 X", "23", None),
        ("23 Z", "X", None),
        ("24 X", "23", None),
    ],
)
def test_23_to_26_are_sex_chromosomes_only_in_humans(own, asked, found):
    names = own.split()
    assert Chromosomes(names).find(asked) == (names.index(found) if found else NOWHERE)
