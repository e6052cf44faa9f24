"""The formats that are known by their name or first line. None of them is ever taken for a plain table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

from ecap_dask.data.io.locations import split_query


class Format(Enum):
    STORE = auto()
    ZARR_ARRAY = auto()
    VCF_ZARR = auto()
    ANNDATA_ZARR = auto()
    ANNDATA_HDF5 = auto()
    PLINK = auto()
    PGEN = auto()
    BGEN = auto()
    VCF = auto()
    BCF = auto()
    VCFTOOLS = auto()
    NPY = auto()
    PARQUET = auto()
    GEO = auto()
    GCT = auto()
    TABLE = auto()


@dataclass(frozen=True)
class KnownFormat:
    outcome: Format | str
    """What reads it, or else the refusal: what it is, and how to convert it."""
    suffixes: str = ""
    """With spaces between them. One of compression may follow."""
    first_line: str = ""
    """A pattern for its start, in any letter case."""
    serves_as: str = ""
    """The role, other than X, in which it is read all the same."""
    top: str = ""
    """A pattern for the first few lines of X, with single spaces, where one line could be a table's."""
    never_a_table: bool = False
    """Whether it is refused for every kind of table, and not just as X."""


_no_table = partial(KnownFormat, never_a_table=True)
_PLINK = "Convert it with `{} --make-bed --out NAME`"
_PGEN = "Convert it with `plink2 {} --make-pgen --out NAME`"
_LETTERS = r"(?=(?:\s+0)*\s+[ACGT]\s)(?:\s+[ACGT0]){6,}(?:\s|$)"
_OXFORD = r"(?:\S+ ){2,3}\d+ [ACGTDI-]+ [ACGTDI-]+(?: [01](?:\.\d+)?){6}"
# Someone is a founder, and the alleles come in pairs that are missing together. Lines may be cut anywhere.
_NUMBERED_PED = (
    r"(?=(?:.*\n)*\S+ \S+ 0 0 )"
    r"(?:(?:\S+ ){4}[012] [-\d.]+(?:(?: 0 0){0,3} [1-4] [1-4]){4,}(?: 0)*(?: [1-4])?\n)+\Z"
)
_PAIRS = r"#?(?:FID1?\s+)?I?ID1\s+(?:FID2\s+)?I?ID2\s"

KNOWN_FORMATS = (
    KnownFormat(Format.VCF, "", r"##fileformat=VCF|#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT"),
    KnownFormat(Format.GCT, "", r'"?#1\.[23]"?[\s,;]*$'),
    KnownFormat(Format.VCFTOOLS, ".012 .012.indv .012.pos"),
    KnownFormat("does not start as VCF does, with ##fileformat=VCF. Copy it again", ".vcf .bcf"),
    KnownFormat(
        f"is PLINK's text format. {_PLINK.format('plink --file PREFIX')}",
        ".ped",
        rf"(?:\S+\s+){{4}}[012]\s+[-\d.]+{_LETTERS}",
        top=_NUMBERED_PED,
    ),
    KnownFormat(
        f"is PLINK's transposed text format (.tped). {_PLINK.format('plink --tfile PREFIX')}",
        ".tped",
        rf"\S+\s+\S+\s+[\d.]+\s+\d+{_LETTERS}",
    ),
    KnownFormat(
        f"lists the samples of a .tped. {_PLINK.format('plink --tfile PREFIX')}", ".tfam", "", "samples"
    ),
    KnownFormat(f"is PLINK's long format. {_PLINK.format('plink --lfile PREFIX')}", ".lgen"),
    KnownFormat(f"lists the variants of a .ped. {_PLINK.format('plink --file PREFIX')}", ".map"),
    KnownFormat(
        f"holds Oxford haplotypes (.haps). {_PGEN.format('--haps FILE --sample FILE')}", ".haps .hap .legend"
    ),
    KnownFormat(
        f"is in Oxford's .gen format. {_PGEN.format('--gen FILE ref-first --sample FILE')}",
        ".gen .impute2",
        _OXFORD,
    ),
    KnownFormat(
        "is in EIGENSOFT's format. Convert it with `convertf` and outputformat PACKEDPED",
        ".eigenstratgeno .ancestrymapgeno .packedancestrymapgeno",
        r"[0129]{20,}$|T?GENO +\d+ +\d+ ",
        top=r"(?:[0129]{4,}\n){2,}\Z",
    ),
    KnownFormat(
        "is in BLUPF90's format. Part its digits with `awk '{gsub(/./, \" &\", $2); print}'`, and give "
        "--features-in columns --na-values X:5",
        top=r"(?:\S+ [01259]{10,}\n)+\Z",
    ),
    KnownFormat(
        "is R/qtl's CSV. Delete the rows of chromosomes and positions below its header",
        top=r'.*\n(?:(?:"")?,)+("?(?:chr)?\d+"?)(?:,\1){2}.*\n(?:(?:"")?,|.*,"?[ABH]{1,2}"?,)',
    ),
    KnownFormat(
        "is the output of `bcftools query -H`. Give the VCF or BCF itself",
        "",
        r"# ?\[1\].*\[\d+\]\S+:[A-Z]{2}",
    ),
    KnownFormat(
        f"holds PLINK's dosages. {_PGEN.format('--import-dosage FILE --fam FILE')}",
        "",
        r"SNP\s+A1\s+A2\s+(\S+)\s+(?:\S+\s+)?\1\s",
    ),
    KnownFormat(
        "holds PrediXcan's dosages. Add a header of `chr id pos ref alt maf` and the ids in samples.txt",
        top=r"(?:\S+ \S+ \d+ [ACGT]+ [ACGT]+ (?:[01]?\.\d+|[01]|NA)(?: [012](?:\.\d*)?){3}.*\n)+\Z",
    ),
    KnownFormat(
        "holds MaCH's dosages. Export VCF from minimac, or convert it with `dose2plink`",
        ".mldose .mlprob .mlgeno",
        r"\S+->\S+\s+(?:ML_?)?(?:DOSE|PROB|GENO)\s",
    ),
    KnownFormat(
        "is in Beagle's format. Convert it with `beagle2vcf`, or have ANGSD write BCF with -doBcf 1",
        ".bgl .beagle .gprobs",
        r"marker\s+allele[A1]\s+allele[B2]\s+(\S+)\s+\1\s|I\s+id\s+(\S+)\s+\2\s",
    ),
    KnownFormat(
        "is an Illumina report. Export PLINK files from GenomeStudio, or VCF with `bcftools +gtc2vcf`",
        "",
        r"\[Header\]",
    ),
    KnownFormat(
        f"holds one person's calls from 23andMe. {_PLINK.format('plink --23file FILE')}",
        "",
        r"# This data file generated by 23andMe|# ?rsid\tchromosome\tposition\tgenotype",
    ),
    KnownFormat(
        "is Genepop's or STRUCTURE's format. Convert it to VCF with PGDSpider", ".genepop .str .stru"
    ),
    KnownFormat(
        "is Matrix Market. Convert it with scanpy.read_mtx(FILE).write('X.h5ad'), samples in rows",
        ".mtx",
        "%%MatrixMarket",
        "kinship",
    ),
    KnownFormat(
        "is a kinship. Give it as --kinship",
        ".grm .grm.bin .grm.sp .rel .rel.bin .king .king.bin .mibs .kin0 .kin .genome",
        _PAIRS,
        "kinship",
    ),
    KnownFormat(
        "is GTF or GFF, which places genes. Give it as --positions",
        ".gtf .gff .gff3",
        r"##gff-version|(?:[^\t]+\t){3}\d+\t\d+\t[^\t]+\t[-+.?]\t[.012]\t",
    ),
    KnownFormat(
        "holds sequences. Count or call them first, as `featureCounts` or `bcftools call` do",
        ".bam .sam .cram .fastq .fq .fasta .fa",
        r"@HD\tVN:",
    ),
    KnownFormat("is BIOM. Convert it with `biom convert -i FILE -o table.tsv --to-tsv`", ".biom"),
    KnownFormat("is a QIIME 2 artifact. Unpack it with `qiime tools export`", ".qza"),
    KnownFormat("is GDS. Convert it with SeqArray::seqGDS2VCF() in R", ".gds"),
    KnownFormat("is Loom. Convert it with anndata.io.read_loom(FILE).write('X.h5ad')", ".loom"),
    KnownFormat("is an index, which is not needed. Give the file that it belongs to", ".tbi .csi .bgi"),
    _no_table("is in R's own format. Export it with write.csv()", ".rds .rda .rdata"),
    _no_table(
        "is SAS's, SPSS's, Stata's or Arrow's own format. Read it with pandas, and save it with to_parquet()",
        ".sas7bdat .sav .dta .feather .arrow",
    ),
    _no_table("is not an .xlsx workbook. Save it as .xlsx or CSV", ".xls .xlsb .ods"),
    _no_table("is a pickle, and nothing is ever unpickled. Save it as Parquet or CSV", ".pkl .pickle"),
    _no_table("is an archive of arrays. Save the matrix alone, with numpy.save", ".npz"),
    _no_table("is the binary form of GCT. Convert it with cmapPy's gctx2gct", ".gctx"),
    _no_table(
        "is a Git LFS pointer, not the data. Fetch it with `git lfs pull`", "", "version https://git-lfs"
    ),
    _no_table("is a web page, not the data. Download it again", "", "<!DOCTYPE|<html"),
    KnownFormat("is GEO's SOFT format. Download the series matrix instead", ".soft", r"\^DATABASE"),
)


def plain_name(location: str) -> str:
    """The file's path without a query or a suffix of compression."""
    return re.sub(r"(?i)\.(b?gz|bz2|xz|zst)$", "", split_query(location)[0])


def by_suffix(location: str) -> KnownFormat | None:
    name = plain_name(location).lower()
    return next((known for known in KNOWN_FORMATS if name.endswith(tuple(known.suffixes.split()))), None)


def by_top(lines: Sequence[str]) -> KnownFormat | None:
    top = "".join(f"{' '.join(line.split())}\n" for line in lines)
    return next((known for known in KNOWN_FORMATS if known.top and re.match(known.top, top)), None)


def by_first_line(line: str) -> KnownFormat | None:
    return next((k for k in KNOWN_FORMATS if k.first_line and re.match(k.first_line, line, re.I)), None)
