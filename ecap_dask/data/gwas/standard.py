"""Batchs of any layout as the standard table, and the notices of how that was done."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ecap_dask.data.gwas.layouts import NUMBERS, assign_roles
from ecap_dask.data.gwas.scores import scores
from ecap_dask.data.io.table import RowBatch, Table, plain
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, listing, quoted, shorten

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
)
_PLACE_IN_ID = (
    r"^(?P<chromosome>(?i:chr)?(?:\d{1,2}|[XYM]|MT))[:_](?P<position>\d{1,10})"
    r"(?:[:_](?P<other>[ACGT]+)[:_/](?P<effect>[ACGT]+))?(?:[:_]|$)"
)
_ADDITIVE = r"^ADD(-(WGR|CONDTL|FIRTH|SPA)\b.*)?$"
_LONGEST_ALLELE_IN_A_NAME = 30
_FEWEST_TO_JUDGE = 50
_ADVICE = (
    "Correct it, or write NA. If this is the wrong column, name the right one with --column {role}=NAME."
)


class Standardiser:
    def __init__(
        self,
        table: Table,
        columns: Mapping[str, str],
        trait: str | None,
        n: float | None,
        stated: float | None,
    ) -> None:
        """``n`` overrules the table's sample sizes, and one ``stated`` beside it fills their gaps."""
        if table.header is None:
            raise EcapError(
                f"{table.label} has no header with the usual names of summary statistics; it starts with "
                f"{quoted(table.peek(0)[0])}. Add a line that names its columns, such as SNP and Z."
            )
        self._table, self.label, self._titles = table, table.label, table.header
        self._layout, self._roles = assign_roles(table.header, columns, table.label)
        self._trait, self._n, self._stated = trait, n, stated
        self._places_from_ids = not {"chromosome", "position"} & {*self._roles, *columns}
        self._counts: Counter[str] = Counter()
        self._seen: dict[str, dict[str, None]] = {"trait": {}, "test": {}}
        if trait is not None and "trait" not in self._roles:
            raise EcapError(
                f"{self.label} has no column of traits. Leave out --trait, or give --column trait=NAME."
            )

    def tables(self) -> Iterator[pa.Table]:
        """Each has the standard columns, and ``row``, which counts the rows that are kept."""
        for batch in self._table.batches(self._roles, NUMBERS):
            if len(batch := self._wanted(replace(batch, advice=_ADVICE))):
                yield self._standard(batch)
        self._require_rows()

    def notices(self) -> list[str]:
        counts, titles = self._counts, self._titles
        shown = ("effect_allele", "z", "beta", "odds_ratio", "se", "n")
        used = ", ".join(
            f"{role} from {shorten(titles[j])}" for role in shown if (j := self._roles.get(role)) is not None
        )
        layout = f" as {self._layout.name}" if self._layout.name else ""
        said = [
            f"Read {counted(counts['rows'], 'variant')} of {self.label}{layout}{': ' * bool(used)}{used}."
        ]
        unsure = [title for title in titles if plain(title) in ("allele1", "allele2", "ref", "alt", "a2")]
        if unsure and not counts["with alleles"]:
            said.append(
                f"{self.label} does not say which of {listing(unsure)} its effects are for, so no alleles "
                "were read. Name the column with --column effect_allele=NAME."
            )
        if self._n and "n" in self._roles:
            said.append(f"The sample size {self._n:,g} replaces those in {self.label}.")
        if counts["unlike p"] > counts["compared"] / 5:
            said.append(
                f"{self.label}: z disagrees with the p-value for {counts['unlike p']:,} of the first "
                f"{counts['compared']:,} variants. Check that the effect and its error are on one scale; to "
                "use the p-values, give --column se= with no name."
            )
        return (
            self._table.notices
            + said
            + [
                f"{self.label}: {text.format(counted(counts[kind], 'variant'))}"
                for kind, text in _NOTICES.items()
                if counts[kind]
            ]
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
            elif len(traits := self._seen[role]) > 1:
                raise EcapError(
                    f"{self.label} has several traits: {listing(traits)}. Choose one with --trait."
                )
        return batch if keep.all() else batch.take(np.flatnonzero(keep))

    def _standard(self, batch: RowBatch) -> pa.Table:
        counts = self._counts
        z, beta, se = scores(batch, counts)
        if not counts["rows"]:
            self._refuse_ratios_as_effects(batch)
        frequency = batch.numbers("frequency")
        counts["no frequency"] += int((wrong := (frequency < 0) | (frequency > 1)).sum())
        frequency[wrong] = np.nan
        columns = self._variants(batch) | {"z": z, "n": self._sizes(batch), "beta": beta, "se": se}
        columns |= {"frequency": frequency, "row": counts["rows"] + np.arange(len(batch))}
        counts["rows"] += len(batch)
        counts["no z"] += int(np.isnan(z).sum())
        table = pa.table(columns)
        counts["with alleles"] += len(batch) - table["effect_allele"].null_count
        return table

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
        if self._places_from_ids or self._layout.alleles_in_ids:
            parts = pc.extract_regex(names, _PLACE_IN_ID).flatten()
            parts = [pc.if_else(pc.equal(part, ""), None, part) for part in parts]
            if self._places_from_ids:
                chromosome, position = parts[0], parts[1].cast(pa.float64()).to_numpy(zero_copy_only=False)
                self._counts["placed by id"] += int(np.isfinite(position).sum())
            if self._layout.alleles_in_ids and "effect_allele" not in batch.columns:
                other, effect = parts[2:]
        if "position" in batch.columns:
            wrong = ~np.isnan(position) & ((position != np.floor(position)) | (position >= 2**40))
            batch.refuse(wrong, "position", "is no whole number of bases. Give --column position=NAME.")
        if self._layout.name == "GWAS-SSF":  # where PLINK's 25 is the pseudoautosomal region
            chromosome = pc.if_else(pc.equal(chromosome, "25"), "MT", chromosome)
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
        return np.where((n > 0) & np.isfinite(n), n, self._stated or np.nan)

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


_NOTICES = {
    "no z": "there is no usable statistic for {}.",
    "from p": "z comes from the p-value and the sign for {}.",
    "sharpened": "z comes from the p-value for {}, whose effect and error are rounded more coarsely.",
    "opposed": "z and the effect differ in sign for {}, and the effect's sign was taken.",
    "placed by id": "the positions of {} were read from their ids.",
    "effective": "n is the effective size, 4 / (1/cases + 1/controls), for {}.",
    "no frequency": "the frequency of {} is not from 0 to 1, and was not used.",
}
