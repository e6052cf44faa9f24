"""One small cohort in each genotype format, written from the formats' specifications."""

import struct
import warnings
import zlib
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
import zarr

from tests.data.files import write


@dataclass(frozen=True)
class Variant:
    name: str
    chromosome: str
    position: int
    alleles: tuple[str, ...]
    calls: list[tuple[int, ...] | None]

    def swapped(self):
        calls = [call and tuple(1 - allele for allele in call) for call in self.calls]
        return replace(self, alleles=self.alleles[::-1], calls=calls)

    @property
    def counts(self):
        return [np.nan if c is None else np.count_nonzero(c) * (2 if len(c) == 1 else 1) for c in self.calls]


def sample_ids(variants):
    return [f"s{i}" for i in range(len(variants[0].calls))]


def frame(variants):
    return pd.DataFrame({v.name: v.counts for v in variants}, sample_ids(variants))


def cohort(n=12, p=6, seed=0):
    """The last variant is on X, where every other sample is haploid."""
    rng, variants = np.random.default_rng(seed), []
    for j in range(p):
        ploidy = [1 + i % 2 if j == p - 1 else 2 for i in range(n)]
        calls = [None if i == j else tuple(rng.integers(0, 2, z).tolist()) for i, z in enumerate(ploidy)]
        variants.append(Variant(f"rs{j}", "X" if j == p - 1 else "1", 100 * j + 100, ("A", "G"), calls))
    return variants


def vcf_header(samples):
    return (
        "##fileformat=VCFv4.2\n##contig=<ID=1>\n##contig=<ID=X>\n"
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t" + "\t".join(samples) + "\n"
    )


def vcf_text(variants):
    lines = []
    for v in variants:
        cells = [
            "./." if call is None else "/|"[i % 2].join(map(str, call)) for i, call in enumerate(v.calls)
        ]
        fixed = [v.chromosome, str(v.position), v.name, v.alleles[0], ",".join(v.alleles[1:]) or "."]
        lines.append("\t".join([*fixed, ".", ".", ".", "GT", *cells]) + "\n")
    return vcf_header(sample_ids(variants)) + "".join(lines)


def bgzip_blocks(pieces):
    """Each piece as a block, and then the empty one that marks the end."""
    blocks = []
    for piece in [*pieces, b""]:
        body = zlib.compress(piece, wbits=-15)
        start = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(body) + 25)
        blocks.append(start + body + struct.pack("<II", zlib.crc32(piece), len(piece)))
    return blocks


def write_vcf(stem, variants):
    pytest.importorskip("cyvcf2")
    return write(stem.with_suffix(".vcf"), vcf_text(variants))


def write_bgzip(stem, variants):
    pytest.importorskip("cyvcf2")
    lines = vcf_text(variants).encode().splitlines(keepends=True)
    return write(stem.with_suffix(".vcf.gz"), b"".join(bgzip_blocks(lines)))


def as_bcf(vcf):
    cyvcf2 = pytest.importorskip("cyvcf2")
    source, path = cyvcf2.VCF(vcf), vcf.removesuffix(".vcf") + ".bcf"
    target = cyvcf2.Writer(path, source, mode="wb")
    for record in source:
        target.write_record(record)
    target.close()
    return path


def write_bcf(stem, variants):
    return as_bcf(write_vcf(stem, variants))


def write_bgen(stem, variants, *, named=False):
    """Layout 2 with zlib, unphased, 8 bits. The ids are in the .sample file, and if ``named`` also inside."""
    pytest.importorskip("bgen")

    def text(value, size="<H"):
        return struct.pack(size, len(value)) + value.encode()

    ids, body = sample_ids(variants), b""
    for v in variants:
        ploidy, probabilities = [len(call or (0, 0)) for call in v.calls], []
        for call, z in zip(v.calls, ploidy, strict=True):
            order = sorted(combinations_with_replacement(range(len(v.alleles)), z), key=lambda g: g[::-1])
            probabilities += [255 * (genotype == tuple(sorted(call or ()))) for genotype in order[:-1]]
        flags = [z + 128 * (call is None) for call, z in zip(v.calls, ploidy, strict=True)]
        data = struct.pack("<IHBB", len(ids), len(v.alleles), min(ploidy), max(ploidy))
        data += bytes([*flags, 0, 8, *probabilities])
        packed = zlib.compress(data)
        body += text("") + text(v.name) + text(v.chromosome) + struct.pack("<IH", v.position, len(v.alleles))
        body += b"".join(text(allele, "<I") for allele in v.alleles)
        body += struct.pack("<II", len(packed) + 4, len(data)) + packed
    names = b"".join(map(text, ids))
    block = struct.pack("<II", len(names) + 8, len(ids)) + names if named else b""
    header = struct.pack("<IIII4sI", 20 + len(block), 20, len(variants), len(ids), b"bgen", 9 + (named << 31))
    write(stem.with_suffix(".sample"), "ID_1 ID_2 missing\n0 0 0\n" + "".join(f"0 {i} 0\n" for i in ids))
    return write(stem.with_suffix(".bgen"), header + block + body)


def _two_bits(variants, codes):
    """``codes`` are for 0, 1 and 2 copies of ALT, and for no call."""
    counts = np.nan_to_num(np.array([v.counts for v in variants]), nan=3).astype(int)
    bits = np.pad(np.array(codes)[counts], ((0, 0), (0, -counts.shape[1] % 4)))
    return (bits.reshape(len(variants), -1, 4) << np.arange(0, 8, 2)).sum(axis=2).astype("u1").tobytes()


def write_pgen(stem, variants):
    """The fixed-width mode, which has two alleles."""
    pytest.importorskip("pgenlib")
    ids = sample_ids(variants)
    rows = [f"{v.chromosome}\t{v.position}\t{v.name}\t{v.alleles[0]}\t{v.alleles[1]}\n" for v in variants]
    write(stem.with_suffix(".pvar"), "#CHROM\tPOS\tID\tREF\tALT\n" + "".join(rows))
    write(stem.with_suffix(".psam"), "#IID\tSEX\n" + "".join(f"{i}\tNA\n" for i in ids))
    header = b"\x6c\x1b\x02" + struct.pack("<IIB", len(variants), len(ids), 0x40)
    return write(stem.with_suffix(".pgen"), header + _two_bits(variants, [0, 1, 2, 3]))


def write_bed(stem, variants):
    pytest.importorskip("bed_reader")
    rows = [
        f"{v.chromosome.replace('X', '23')} {v.name} 0 {v.position} {v.alleles[1]} {v.alleles[0]}\n"
        for v in variants
    ]
    write(stem.with_suffix(".bim"), "".join(rows))
    write(stem.with_suffix(".fam"), "".join(f"0 {i} 0 0 0 -9\n" for i in sample_ids(variants)))
    return write(stem.with_suffix(".bed"), b"\x6c\x1b\x01" + _two_bits(variants, [3, 2, 0, 1]))


def write_vcz(stem, variants, **arrays):
    """``arrays`` are further ones, or None for one to leave out."""
    ploidy = max(len(call or ()) for v in variants for call in v.calls)
    calls = [[[*(c or [-1] * ploidy), *[-2] * ploidy][:ploidy] for c in v.calls] for v in variants]
    contigs, width = sorted({v.chromosome for v in variants}), max(len(v.alleles) for v in variants)
    usual = {
        "call_genotype": np.array(calls, "i1"),
        "variant_contig": [contigs.index(v.chromosome) for v in variants],
        "variant_position": [v.position for v in variants],
        "variant_id": [v.name for v in variants],
        "variant_allele": [[*v.alleles, *[""] * width][:width] for v in variants],
        "contig_id": contigs,
        "sample_id": sample_ids(variants),
    }
    group = zarr.create_group(path := stem.with_suffix(".vcz"), zarr_format=2)
    with warnings.catch_warnings(action="ignore"):
        for name, data in (usual | arrays).items():
            if data is not None:
                group.create_array(name, data=np.asarray(data))
    return str(path)


WRITERS = {
    "vcf": write_vcf,
    "bgzip": write_bgzip,
    "bcf": write_bcf,
    "bgen": write_bgen,
    "pgen": write_pgen,
    "bed": write_bed,
    "vcz": write_vcz,
}
