"""Batches of any layout as the standard table, and the notices of how that was done."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ecap_dask.data.gwas.layouts import NUMBERS, assign_roles
from ecap_dask.data.gwas.scores import scores
from ecap_dask.data.io.cells import is_numeric, to_number
from ecap_dask.data.io.table import RowBatch, Table, plain
from ecap_dask.errors import EcapError
from ecap_dask.messages import Notice, counted, listing, quoted, shorten

COLUMNS = (
    "variant",
    "chromosome",
    "position",
    "effect_allele",
    "other_allele",
    "z",
    "n",
    "beta",
    "se",
    "frequency",
    "maf",
    "info",
    "cohorts",
    "dof",
    "minus_log10_p",
)
"""``cohorts`` has a + for each study of a meta-analysis that has the variant. ``dof`` is finite where z is
Student's t, and ``minus_log10_p`` is the file's own where it is small and agrees with z."""
ALLELE_DOUBT, ALLELES_ASSUMED, UNLIKE_P = "allele-doubt", "alleles-assumed", "unlike-p"
WARNINGS = ALLELE_DOUBT, UNLIKE_P
"""The codes of the notices that cast doubt on a fit."""
_PLACE_IN_ID = (
    r"^(?P<chromosome>(?i:chr)?(?:\d{1,2}|[XYM]|MT))[:_](?P<position>\d{1,10})"
    r"(?:[:_](?P<other>[ACGT]+)[:_/](?P<effect>[ACGT]+))?(?:[:_]|$)"
)
_ADDITIVE = r"^ADD(-(WGR|CONDTL|FIRTH|SPA)\b.*)?$"
_LONGEST_ALLELE_IN_A_NAME = 30
_FEWEST_TO_JUDGE = 50
_MOST_STUDIES = 10  # a column of n with no more than this counts studies
_ALLELE_TITLES = "allele1", "allele2", "ref", "alt", "a2"
_ADVICE = (
    "Correct it, or write NA. If this is the wrong column, name the right one with --column {role}=NAME."
)


class Metadata(NamedTuple):
    """What a header, or a file beside the table, says of it."""

    n: float | None = None
    first_position: int = 1


class Standardiser:
    def __init__(
        self,
        table: Table,
        columns: Mapping[str, str],
        trait: str | None,
        n: float | None,
        metadata: Metadata,
        several: bool = False,
    ) -> None:
        """``n`` overrules the table's sample sizes. Only if ``several`` may there be more than one trait."""
        self._table, self.label, self._assumed = table, table.label, list[str]()
        self._titles = table.header or self._titles_without_header(columns)
        self._layout, self._roles = assign_roles(self._titles, columns, table.label)
        self._trait, self._n, self._metadata, self._several = trait, n, metadata, several
        if "trait" in (*self._roles, *columns):
            self._roles.pop("gene", None)
        elif trait is not None and "gene" in self._roles:
            self._roles["trait"] = self._roles.pop("gene")
        names, given = {*map(plain, self._titles)}, {*self._roles, *columns}
        self._guesses_alleles = not (names & {*_ALLELE_TITLES} or given & {"effect_allele", "minor_allele"})
        z = plain(self._titles[self._roles["z"]]) if "z" in self._roles else "t"
        is_logistic = bool(given & {"odds_ratio", "n_cases"}) or "logorse" in names
        self._usually_t = not (self._layout.is_normal or is_logistic or z.startswith("z"))
        self._places_from_ids = not {"chromosome", "position"} & {*self._roles, *columns}
        self._renamed: dict[str, str] | None = None
        self._counts: Counter[str] = Counter()
        self._seen: dict[str, dict[str, None]] = {"trait": {}, "test": {}}
        if trait is not None and "trait" not in self._roles:
            raise EcapError(
                f"{self.label} has no column of traits. Leave out --trait, or give --column trait=NAME."
            )

    def _titles_without_header(self, columns: Mapping[str, str]) -> list[str]:
        """An id and z, as CAVIAR, DAP-G and FINEMAP 1.1 have them; or z alone. Others go by their numbers."""
        table = self._table
        if any(columns.values()):
            return [str(j + 1) for j in range(table.width)]
        values = [
            to_number(cell.replace(",", "."), ".") or 0.0
            for cell in table.peek(table.width - 1)
            if is_numeric(cell)
        ]
        if table.width > 2 or not values or (min(values) >= 0 and max(values) <= 1):
            raise EcapError(
                f"{table.label} has no header with the usual names of summary statistics; it starts with "
                f"{quoted(table.peek(0)[0])}. Add a line that names its columns, such as SNP and Z, or give "
                "their numbers, as in --column variant=1 --column z=3."
            )
        self._assumed.append(f"{table.label} has no header, so its last column was taken for z.")
        return ["variant", "z"][-table.width :]

    def tables(self) -> Iterator[pa.Table]:
        """Each has the standard columns, and ``row``, which counts the rows that are kept."""
        for batch in self._table.batches(self._roles, NUMBERS):
            if len(batch := self._wanted(self._settled(replace(batch, advice=_ADVICE)))):
                yield self._standard(batch)
        self._require_rows()

    def notices(self) -> list[str]:
        counts, titles = self._counts, self._titles
        shown = ("effect_allele", "z", "beta", "odds_ratio", "se", "n")
        sources = {role: shorten(titles[self._roles[role]]) for role in shown if counts[f"has {role}"]}
        if counts["n as stated"] and "n" not in sources:
            sources["n"] = "the totals in its header or metadata"
        if counts["ignored z"]:
            self._assumed.append(
                f"{self.label}: {sources.pop('z')} is not the effect over its error, so it is no z-score, "
                "and was not used."
            )
        used = ", ".join(f"{role} from {title}" for role, title in sources.items())
        layout = f" as {self._layout.name}" if self._layout.name else ""
        said = [
            f"Read {counted(counts['rows'], 'variant')} of {self.label}{layout}{': ' * bool(used)}{used}."
        ]
        unsure = [title for title in titles if plain(title) in _ALLELE_TITLES]
        if unsure and not counts["with alleles"]:
            said.append(
                f"{self.label} does not say which of {listing(unsure)} its effects are for, so no alleles "
                "were read. Name the column with --column effect_allele=NAME."
            )
        if self._guesses_alleles and not self._layout.alleles_in_ids and counts["with alleles"]:
            text = f"{self.label} has alleles only in its ids, and the effects were taken to be for the last."
            said.append(Notice(ALLELES_ASSUMED, text))
        if self._n and counts["has n"]:
            said.append(f"The sample size {self._n:,g} replaces those in {self.label}.")
        if counts["unlike p"] > counts["compared"] / 5 or counts["strong unlike p"] > counts["strong"] / 2:
            unlike, among = (
                ("strong unlike p", "strong") if counts["strong unlike p"] else ("unlike p", "compared")
            )
            cure = " ".join(f"--column {role}=" for role in ("z", "se") if role in self._roles)
            has_sign = self._roles.keys() & {"beta", "odds_ratio", "sign"}
            text = (
                f"{self.label}: z disagrees with the p-value for {counts[unlike]:,} of "
                f"{counted(counts[among], f'{among} variant')}. Check that the effect and its error are on "
                "one scale."
            )
            said.append(
                Notice(
                    UNLIKE_P, text + f" To use the p-values instead, give {cure} (no name)." * bool(has_sign)
                )
            )
        return (
            self._table.notices
            + said
            + self._assumed
            + [
                f"{self.label}: {text.format(counted(counts[kind], 'variant'))}"
                for kind, text in _NOTICES.items()
                if counts[kind]
            ]
        )

    def _settled(self, batch: RowBatch) -> RowBatch:
        """With the roles that only the values show. The first batch settles them."""
        if self._renamed is None:
            self._renamed = {"gene": "trait"} if "gene" in batch.columns and _is_trait(batch) else {}
            if "n" in batch.columns and np.fmax.reduce(batch.numbers("n", whole=True)) <= _MOST_STUDIES:
                self._renamed["n"] = "studies"
            if "studies" in (*batch.columns, *self._renamed.values()) and not self._n:
                self._assumed.append(
                    f"{self.label} counts studies and not samples. Give the sample size as --n."
                )
        return replace(
            batch, columns={self._renamed.get(role, role): own for role, own in batch.columns.items()}
        )

    def _wanted(self, batch: RowBatch) -> RowBatch:
        """Without the rows of covariates and of other traits."""
        keep = np.ones(len(batch), dtype=bool)
        for role in self._seen.keys() & batch.columns.keys():
            cells = batch.text(role).fill_null("")
            self._seen[role] |= dict.fromkeys(cells.unique().to_pylist())
            if role == "test":
                keep &= np.asarray(pc.match_substring_regex(cells, _ADDITIVE))
            elif self._trait is not None:
                keep &= np.asarray(pc.equal(cells, self._trait))
            elif len(traits := self._seen[role]) > 1 and not self._several:
                raise several_traits(self.label, traits)
        return batch if keep.all() else batch.take(np.flatnonzero(keep))

    def _standard(self, batch: RowBatch) -> pa.Table:
        counts = self._counts
        for role, cells in batch.columns.items():
            counts[f"has {role}"] += len(cells) - cells.null_count
        n = self._sizes(batch)
        columns = self._variants(batch) | scores(batch, n, self._usually_t, counts)
        if not counts["rows"]:
            self._refuse_ratios_as_effects(batch)
        columns |= self._frequencies(batch, columns["effect_allele"])
        columns |= {"n": n, "info": _if_numbers(batch, "info"), "cohorts": _cohorts(batch)}
        table = pa.table({name: columns[name] for name in COLUMNS})
        table = table.append_column("row", pa.array(counts["rows"] + np.arange(len(batch))))
        counts["rows"] += len(batch)
        counts["no z"] += int(np.isnan(columns["z"]).sum())
        counts["with alleles"] += len(batch) - table["effect_allele"].null_count
        is_by_trait = self._several and self._trait is None and "trait" in batch.columns
        return table.append_column("trait", batch.text("trait").fill_null("")) if is_by_trait else table

    def _frequencies(self, batch: RowBatch, effect: pa.Array) -> dict[str, np.ndarray]:
        frequency, minor = batch.numbers("frequency"), _if_numbers(batch, "maf")
        self._counts["no frequency"] += int((wrong := (frequency < 0) | (frequency > 1)).sum())
        frequency[wrong], minor[(minor < 0) | (minor > 1)] = np.nan, np.nan
        if "minor_allele" in batch.columns and "frequency" not in batch.columns:
            is_minor = pc.equal(pc.ascii_upper(batch.text("minor_allele")), effect).cast(pa.float64())
            frequency = np.abs(1 - is_minor.to_numpy(zero_copy_only=False) - minor)
        either = np.where(np.isnan(frequency), minor, frequency)
        return {"frequency": frequency, "maf": np.minimum(either, 1 - either)}

    def _variants(self, batch: RowBatch) -> dict[str, pa.Array]:
        names, chromosome, position = (
            batch.text("variant"),
            batch.text("chromosome"),
            batch.numbers("position", whole=True),
        )
        effect, other, ref, alt = (
            pc.ascii_upper(batch.text(role, dashes=role.endswith("allele")))
            for role in ("effect_allele", "other_allele", "ref", "alt")
        )
        if {"ref", "alt"} <= batch.columns.keys():
            other = pc.coalesce(other, pc.if_else(pc.equal(effect, ref), alt, ref))
        in_ids = self._layout.alleles_in_ids or self._guesses_alleles
        if self._places_from_ids or in_ids:
            parts = pc.extract_regex(names, _PLACE_IN_ID).flatten()
            parts = [pc.if_else(pc.equal(part, ""), None, part) for part in parts]
            if self._places_from_ids:
                chromosome, position = parts[0], parts[1].cast(pa.float64()).to_numpy(zero_copy_only=False)
                self._counts["placed by id"] += int(np.isfinite(position).sum())
            if in_ids and "effect_allele" not in batch.columns:
                other, effect = parts[2:]
        if "position" in batch.columns:
            wrong = ~np.isnan(position) & ((position != np.floor(position)) | (position >= 2**40))
            batch.refuse(wrong, "position", "is no whole number of bases. Give --column position=NAME.")
        if self._layout.name == "GWAS-SSF":  # where PLINK's 25 is the pseudoautosomal region
            chromosome = pc.if_else(pc.equal(chromosome, "25"), "MT", chromosome)
        position = position + (1 - self._metadata.first_position) * ("position" in batch.columns)
        position = pa.array(np.where(position > 0, position, np.nan), from_pandas=True).cast(pa.int64())
        if names.null_count:
            parts = [chromosome, position.cast(pa.string())]
            parts += [pc.utf8_slice_codeunits(side, 0, _LONGEST_ALLELE_IN_A_NAME) for side in (other, effect)]
            numbered = pa.array(self._counts["rows"] + np.arange(len(batch))).cast(pa.string())
            join = pc.binary_join_element_wise
            names = pc.coalesce(names, join(*parts, ":"), join(*parts[:2], ":"), join("x", numbered, ""))
        return dict(zip(COLUMNS, (names, chromosome, position, effect, other), strict=False))

    def _sizes(self, batch: RowBatch) -> np.ndarray:
        if self._n:
            return np.full(len(batch), float(self._n))
        n = batch.numbers("n", whole=True) if "n" in batch.columns else batch.numbers("allele_number") / 2
        if {"n_cases", "n_controls"} <= batch.columns.keys() and np.isnan(n).any():
            with np.errstate(divide="ignore"):
                effective = 4 / (
                    1 / batch.numbers("n_cases", whole=True) + 1 / batch.numbers("n_controls", whole=True)
                )
            self._counts["effective"] += int((np.isnan(n) & (effective > 0)).sum())
            n = np.where(np.isnan(n), effective, n)
        known = (n > 0) & np.isfinite(n)
        self._counts["n as stated"] += int((~known).sum()) * bool(self._metadata.n)
        return np.where(known, n, self._metadata.n or np.nan)

    def _refuse_ratios_as_effects(self, batch: RowBatch) -> None:
        beta = batch.numbers("beta")
        beta = beta[np.isfinite(beta)]
        if len(beta) >= _FEWEST_TO_JUDGE and beta.min() > 0 and abs(np.median(beta) - 1) < 0.1:
            compared, unlike = self._counts["compared"], self._counts["unlike p"]
            if not compared or unlike > compared / 2 or np.isnan(batch.numbers("se")).all():
                title = self._titles[self._roles["beta"]]
                raise EcapError(
                    f"{self.label}: the effects in {quoted(title)} are all positive and lie about 1, as odds "
                    f"ratios do. If they are, give --column odds_ratio={shorten(title)}; else give z."
                )

    def _require_rows(self) -> None:
        traits, tests = self._seen["trait"], self._seen["test"]
        if self._trait is not None and self._trait not in traits:
            raise EcapError(f"{self.label} has no trait {self._trait!r}. It has {listing(traits)}.")
        if tests and not self._counts["rows"]:
            raise EcapError(f"{self.label} has the tests {listing(tests)}. Run an additive one, ADD.")
        if self._counts["rows"] == self._counts["no z"]:
            raise EcapError(f"{self.label} has no variant with a statistic. Check that it is the whole file.")


def several_traits(label: str, traits: Collection[str]) -> EcapError:
    return EcapError(
        f"{label} has several traits: {listing(traits)}. Choose one with --trait; or, to fit each, leave out "
        "--region and --ld."
    )


def _is_trait(batch: RowBatch) -> bool:
    """Whether the genes are traits: variants come again under another gene, with other statistics."""
    if not batch.text("gene").null_count and len(batch.text("gene").unique()) == 1:
        return True
    statistic = next(role for role in ("z", "beta", "odds_ratio", "p", "log10_p") if role in batch.columns)
    rows = pd.DataFrame({role: batch.cells(role) for role in ("variant", "position", "gene", statistic)})
    variants = (
        rows[(rows["variant"] != "") | (rows["position"] != "")].groupby(["variant", "position"]).nunique()
    )
    return int((variants.min(axis=1) > 1).sum()) > max(0.02 * len(variants), 2)


def _if_numbers(batch: RowBatch, role: str) -> np.ndarray:
    """For a column that is not needed, and whose title may mean something else."""
    try:
        return batch.numbers(role)
    except EcapError:
        return np.full(len(batch), np.nan)


def _cohorts(batch: RowBatch) -> pa.Array:
    if "studies" in batch.columns:
        counts = np.nan_to_num(batch.numbers("studies")).clip(0, 1000).astype(np.int64)
        return pc.binary_repeat("+", pa.array(counts, mask=counts == 0))
    cells = batch.text("cohorts", dashes=True)
    return pc.if_else(
        pc.match_substring_regex(cells, r"^[-+?0]+$"), pc.replace_substring_regex(cells, "[-0]", "+"), None
    )


_NOTICES = {
    "took errors of ratios": "the p-values show that the errors are those of the odds ratios themselves, so "
    "they were put on the log scale for {}.",
    "no z": "there is no usable statistic for {}.",
    "from p": "z comes from the p-value and the sign for {}.",
    "sharpened": "z comes from the p-value for {}, whose effect and error are rounded more coarsely.",
    "opposed": "z and the effect differ in sign for {}, and the effect's sign was taken.",
    "placed by id": "the positions of {} were read from their ids.",
    "effective": "n is the effective size, 4 / (1/cases + 1/controls), for {}.",
    "no frequency": "the frequency of {} is not from 0 to 1, and was not used.",
}
