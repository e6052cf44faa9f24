"""The variants of an LD matrix, and the alleles that it counts: by a file beside it, or by their names."""

from __future__ import annotations

import os
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ecap_dask.data.formats.genotypes.plink import BIM_COLUMNS
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.formats.inputs import open_matrix
from ecap_dask.data.formats.tables import open_table
from ecap_dask.data.gwas.layouts import header_roles
from ecap_dask.data.gwas.ld_matrix import LdMatrix
from ecap_dask.data.gwas.variants import LdVariants
from ecap_dask.data.io.locations import local_path, split_part
from ecap_dask.data.io.table import Roles, Table
from ecap_dask.data.names import make_distinct, text_array
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted

ANNOTATIONS = ["name", "chromosome", "position", "counted_allele", "other_allele"]
_SUFFIXES = re.compile(
    r"(\.(ld|bin|gz|zst|bz2|xz|npy|npz|txt|tsv|csv|parquet|xlsx|zip|(un)?phased|vcor[12]))+$", re.IGNORECASE
)
_WITH_ALLELES = r"^(rs\d+)_([ACGT]+)(?:_([ACGT]+))?$"  # as ieugwasr and PLINK's .raw write them
_ALLELES = Roles({"counted_allele": "a1|allele1", "other_allele": "a2|allele2"})
_BLOCK, _OVERLAP = 400, 100  # variants whose signs are settled together


def companion(location: str) -> str | None:
    """The file that lists a matrix's variants, if there is one."""
    stem = _SUFFIXES.sub("", location := split_part(location)[0])
    options = [
        f"{location.removesuffix('.zst')}.vars",
        *(stem + end for end in (".vars", ".bim", ".z", ".snplist")),
    ]
    options += [f"{stem}.gz"] * location.endswith(".npz")
    return next(filter(_exists, options), None)


def fileset_beside(location: str) -> list[str]:
    """The PLINK files of the same name, which show what alleles the matrix counts; or none."""
    stem = _SUFFIXES.sub("", split_part(location)[0])
    for ends in ((".bed", ".bim", ".fam"), (".pgen", ".pvar", ".psam")):
        if all(map(_exists, files := [stem + end for end in ends])):
            return files
    return []


def _exists(file: str) -> bool:
    return os.path.isfile(local_path(file, "LD matrices"))


def with_companion(matrix: LdMatrix, file: str, label: str) -> LdMatrix:
    finemap = file.endswith((".z", ".gz"))
    listed = open_table(file, header_roles({}) if finemap else Roles())
    columns = BIM_COLUMNS if file.endswith(".bim") else _named_columns(listed) if finemap else {"name": 0}
    if listed.width <= max(columns.values()):
        raise EcapError(
            f"{file}, beside {label}, has too few columns for a file of its kind. List the matrix's variants "
            "there, or rename it."
        )
    if len(rows := listed.read(columns)) != matrix.variants.count:
        raise EcapError(
            f"{label} has {counted(matrix.variants.count, 'variant')}, but {file} beside it has "
            f"{counted(len(rows), 'line')}. List the matrix's variants there, or rename it."
        )
    table = pd.DataFrame({name: rows.cells(name) for name in columns})
    notices, is_settled = [f"The variants of {label} are those of {file}."], finemap
    if not finemap and (fileset := fileset_beside(label)):
        table, told = _signed_by_genotypes(table, matrix, fileset[0], label)
        notices, is_settled = notices + told, "counted_allele" in table
    elif file.endswith(".bim"):
        notices.append(
            f"{label} must count the first alleles of {file}: PLINK 1 needs --keep-allele-order for that."
        )
    variants = listed_variants(table, file, notices)
    return replace(matrix, variants=variants, in_step_with_z=finemap, signs_known=is_settled, notices=notices)


def _named_columns(listed: Table) -> dict[str, int]:
    """By their titles; without any, in the order of FINEMAP's, or with just a name and z."""
    found = header_roles({}).find(listed.header) | _ALLELES.find(listed.header)
    if "variant" not in found:
        return {name: j for j, name in enumerate(ANNOTATIONS[: 5 if listed.width >= 5 else 1])}
    return {"name": found["variant"]} | {name: found[name] for name in ANNOTATIONS if name in found}


def listed_variants(table: pd.DataFrame, label: str, notices: list[str]) -> LdVariants:
    names, renamed = make_distinct(text_array(table["name"]), label)
    notices += renamed
    return LdVariants(len(table), names, table.drop(columns="name"))


def with_alleles_in_names(matrix: LdMatrix, label: str) -> LdMatrix:
    """For names such as rs17_C_T, where the first allele is the counted one."""
    if (names := matrix.variants.names) is None or matrix.variants.has_alleles:
        return matrix
    parts = (
        pd.Series(names, dtype=object)
        .str.extract(_WITH_ALLELES)
        .set_axis([ANNOTATIONS[0], *ANNOTATIONS[3:]], axis=1)
    )
    if parts["name"].notna().mean() < 0.5:
        return matrix
    parts["name"] = parts["name"].fillna(pd.Series(names, dtype=object))
    notices = [f"The names in {label} hold alleles, as in {names[0]}; it was taken to count the first."]
    variants = listed_variants(parts, label, notices)
    variants.aliases = names
    return replace(
        matrix, variants=variants, in_step_with_z=True, signs_known=True, notices=[*matrix.notices, *notices]
    )


def _signed_by_genotypes(
    table: pd.DataFrame, ld: LdMatrix, file: str, label: str
) -> tuple[pd.DataFrame, list[str]]:
    """PLINK 1 counts minor alleles and PLINK 2 major ones, in the samples that were kept for the matrix.

    So frequencies do not settle it, but the sign of each correlation against that in the genotypes does.
    """
    genotypes, columns = open_matrix([file], Hints()), np.arange(len(table))
    if "counted_allele" not in table:
        if (columns := pd.Index(genotypes.feature_names).get_indexer(table["name"])).min() < 0:
            return table, []
        table = table.join(genotypes.annotations.iloc[columns].filter(ANNOTATIONS[1:]).reset_index(drop=True))
    signs = np.zeros(len(table))
    for start in range(0, len(table), _BLOCK - _OVERLAP):
        some = np.arange(start, min(start + _BLOCK, len(table)))
        dosages = np.ma.masked_invalid(genotypes.take_floats(columns[some]))
        centred = (dosages - dosages.mean(axis=0)).filled(0)
        centred /= np.linalg.norm(centred, axis=0).clip(1e-9)
        agreement = np.nan_to_num(ld.among(some, label)) * (centred.T @ centred)
        np.fill_diagonal(agreement, 0)
        by_frequency = np.where(dosages.mean(axis=0).filled(0) > 1, -1.0, 1.0)
        own = max((np.ones(len(some)), by_frequency), key=lambda guess: guess @ agreement @ guess)
        while (votes := own * (agreement @ own)).min() < -1e-9:
            own[votes.argmin()] *= -1
        signs[some] = own * (-1 if own @ signs[some] < 0 else 1)
    if not (flipped := signs * (-1 if signs.sum() < 0 else 1) < 0).any():
        return table, []
    table.loc[flipped, ANNOTATIONS[3:]] = table.loc[flipped, ANNOTATIONS[:2:-1]].to_numpy()
    return table, [
        f"The genotypes beside {label} show that it counts the other allele of "
        f"{counted(int(flipped.sum()), 'variant')}, and that was allowed for."
    ]
