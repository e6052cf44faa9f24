"""A cut or garbled file is refused, or still reads whole: never a traceback, nor a shorter matrix."""

from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from ecap_dask.errors import EcapError
from tests.data.files import read, values, write
from tests.data.genotype_files import WRITERS, bgzip_blocks, cohort, frame, vcf_text

VARIANTS = cohort()
TRUTH = frame(VARIANTS)
TABLES = {
    "parquet": TRUTH.to_parquet,
    "xlsx": TRUTH.to_excel,
    "npy": lambda path: np.save(path, TRUTH),
    "zarr": lambda path: zarr.create_array(path.parent, data=TRUTH.to_numpy(), zarr_format=2),
}
# The format, and the file of it that is damaged.
PARTS = [
    *[("vcf", "g.vcf"), ("bgzip", "g.vcf.gz"), ("bcf", "g.bcf"), ("bgen", "g.bgen"), ("bgen", "g.sample")],
    *[("pgen", "g.pgen"), ("pgen", "g.pvar"), ("pgen", "g.psam"), ("bed", "g.bed"), ("bed", "g.bim")],
    *[("vcz", "g.vcz/call_genotype/0.0.0"), ("parquet", "g.parquet"), ("xlsx", "g.xlsx"), ("npy", "g.npy")],
    ("zarr", "g.zarr/0.0"),
]
CHECKSUMMED = ("g.vcf.gz", "g.bcf", "g.xlsx")


@pytest.fixture(scope="module", params=PARTS, ids=lambda part: part[1])
def damaged(request, tmp_path_factory):
    """The file's name, its bytes, and a function from other bytes to the values, or None if refused."""
    (kind, name), folder = request.param, tmp_path_factory.mktemp("damage")
    if kind == "xlsx":
        pytest.importorskip("openpyxl")
    if kind in TABLES:
        TABLES[kind](folder / name)
        path = folder / name.partition("/")[0]
    else:
        path = WRITERS[kind](folder / "g", VARIANTS)

    def attempt(content):
        write(folder / name, bytes(content))
        try:
            return values(read(path, features_in="columns"))
        except EcapError as error:
            assert str(folder) in str(error)
            return None

    whole = Path(folder, name).read_bytes()
    np.testing.assert_array_equal(attempt(whole), TRUTH)
    return name, whole, attempt


@pytest.mark.slow
@given(data=st.data())
def test_a_cut_file(damaged, data):
    name, whole, attempt = damaged
    length = data.draw(st.integers(0, len(whole) - 1))
    found = attempt(whole[:length])
    # Plain VCF has no count of its lines, so a cut between two of them leaves a valid file.
    between_lines = name == "g.vcf" and b"\n" in whole[length - 1 : length + 1]
    if found is not None:
        np.testing.assert_array_equal(found, TRUTH.iloc[:, : found.shape[1]] if between_lines else TRUTH)


@pytest.mark.slow
@given(data=st.data(), noise=st.binary(min_size=1, max_size=4))
def test_a_garbled_file(damaged, data, noise):
    name, whole, attempt = damaged
    content, at = bytearray(whole), data.draw(st.integers(0, len(whole) - len(noise)))
    content[at : at + len(noise)] = noise
    if (found := attempt(content)) is not None:
        assert found.shape == TRUTH.shape
        assert name not in CHECKSUMMED or np.array_equal(found, TRUTH, equal_nan=True)


def test_bgzip_cut_between_blocks_is_refused(tmp_path):
    for name, text in (("g.vcf.gz", vcf_text(VARIANTS)), ("g.csv.gz", TRUTH.to_csv())):
        blocks = bgzip_blocks(text.encode().splitlines(keepends=True))
        with pytest.raises(EcapError, match="truncated"):
            read(write(tmp_path / name, b"".join(blocks[:-2])))


def test_a_last_call_that_was_cut_is_not_taken_for_haploid(tmp_path):
    pytest.importorskip("cyvcf2")
    with pytest.raises(EcapError, match="stops within line 12"):
        read(write(tmp_path / "g.vcf", vcf_text(VARIANTS)[:-3]))
