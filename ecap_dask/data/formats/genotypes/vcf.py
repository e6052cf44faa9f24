"""VCF, plain or compressed, with no need of an index.

Lines are read here, so that every fault has a line number, and htslib parses their calls. Runs of lines
that hold nothing but calls such as ``0|1`` are decoded together, which is several times quicker.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecap_dask.data.formats.genotypes.calls import BadRecord, Calls, htslib
from ecap_dask.data.formats.genotypes.records import Records
from ecap_dask.data.formats.hints import Hints
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.io.lines import Line, TextFile
from ecap_dask.data.io.locations import absolute, is_url
from ecap_dask.data.io.parts import TextPart, parts_of
from ecap_dask.data.matrix import Axis, Matrix
from ecap_dask.data.matrix.values import INT8, MISSING_INT8
from ecap_dask.data.names import text_array
from ecap_dask.data.spread import Arrays, Shelf, Spread
from ecap_dask.errors import EcapError
from ecap_dask.messages import counted, quoted, shorten

_COLUMNS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_MOST_CONTIGS = 20_000_000  # each has a line of the header, and a draft genome may have millions
_RUN_BYTES = 2**18  # small enough to stay in the processor's cache
_ALLELES = re.compile(r"[^\s,]+(?:,[^\s,]+)*")
_EMPTY_SUBFIELD = re.compile(r"(?<=:)(?=[:\t]|$)|(?<=\t)(?=:)|^(?=:)")
_LEADING_PHASE = re.compile(r"(?<![^\t])[/|]")
_CALL = re.compile(r"(?:\d+|\.)(?:[/|](?:\d+|\.))*")
_WHOLE_CALL = re.compile(r"[/|]?(?:\d+|\.)[/|](?:\d+|\.)")
# The file's own header is often incomplete, and htslib needs none of it to parse these two fields.
_HEADER = """##fileformat=VCFv4.4
##contig=<ID=1>
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=DS,Number=.,Type=Float,Description="">
"""


def read_vcf(location: str, field: str, hints: Hints) -> Matrix:
    """``field`` is GT, DS, or empty for whichever a record has."""
    text = TextFile(location, quoted_breaks=False, most_comments=_MOST_CONTIGS)
    htslib(text.label)
    samples = _sample_ids(lines := iter(text), text.label)
    records = Records(text.label, Axis(text_array(samples)), len(samples), hints.folder)
    calls, path = Calls(text.label, samples, field), absolute(location)
    spans = parts_of(path, b"#CHROM") if hints.spread and not is_url(path) else []
    if hints.spread and spans:
        last = _read_parts(_File(path, field, samples), spans, hints.spread, records, calls)
    else:
        last = _read_body(lines, records, calls, samples)
        records.notices += text.notices
    if last and _ends_within_a_line(location):
        _require_whole(last, text.label, field)
        records.notices.append(f"{text.label} has no line end after line {last[0]}. Check that it is whole.")
    records.notices += calls.notices(len(records))
    return records.matrix()


def _read_body(lines: Iterator[Line], records: Records, calls: Calls, samples: list[str]) -> Line | None:
    """Returns the last line."""
    header = _HEADER + "\t".join([*_COLUMNS, *map(str, range(len(samples)))]) + "\n"
    with closing(htslib(records.label).Writer.from_string(os.devnull, header)) as parser:
        body, last = _Body(records, calls, parser, samples), None
        for last in lines:
            body.add(*last)
        body.flush()
    return last


@dataclass(frozen=True)
class _File:
    path: str
    field: str
    samples: list[str]


def _read_parts(
    file: _File, spans: list[tuple[int, int]], spread: Spread, records: Records, calls: Calls
) -> Line | None:
    """A part cannot know its lines' numbers. One that has something to say is read again here, with them."""
    first_line, last, has_spoken = 1, None, False
    for span, part in zip(spans, spread.map("Reading variants", _try_part, spans, file), strict=True):
        if "file" not in part or (part["has_notices"] and not has_spoken):
            part = _part(spread.shelf, file, span, first_line)
            facts, has_spoken = records.add_part(part, spread.shelf), has_spoken or bool(part["has_notices"])
            records.notices += facts["notices"]
        else:
            facts = records.add_part(part, spread.shelf)
        calls.seen.update(facts["seen"])
        last = (first_line + facts["last"][0], facts["last"][1]) if facts["last"] else last
        first_line += facts["lines"]
    return last


def _try_part(shelf: Shelf, file: _File, span: tuple[int, int]) -> Arrays:
    try:
        return _part(shelf, file, span, 1)
    except EcapError:
        return {}


def _part(shelf: Shelf, file: _File, span: tuple[int, int], first_line: int) -> Arrays:
    text, part = TextPart(file.path, span, first_line, _MOST_CONTIGS), dict[str, np.ndarray]()
    lines, calls = iter(text), Calls(text.label, file.samples, file.field)
    if span[0] == 0:
        _sample_ids(lines, text.label)
    with shelf.writing(part) as counts:
        records = Records(text.label, Axis(), len(file.samples), None, counts)
        last = _read_body(lines, records, calls, file.samples)
        # Of the last line only its keys and its last cell are ever looked at.
        ending = last and (
            last[0] - first_line,
            "\t".join([*last[1].split("\t", 9)[:9], last[1].rstrip().rpartition("\t")[2]]),
        )
        count = max(text.next_line - first_line, 0)
        part |= records.as_part(seen=calls.seen, last=ending, lines=count, notices=text.notices)
    return part | {"has_notices": np.array(bool(text.notices))}


def _sample_ids(lines: Iterator[Line], label: str) -> list[str]:
    for number, line in lines:
        if not line.startswith("##"):
            names = [name.strip() for name in line.rstrip().split("\t")]
            if [name.upper() for name in names[:9]] != _COLUMNS[: max(len(names), 8)]:
                raise EcapError(
                    f"{label}, line {number} should be the header, {' '.join(_COLUMNS)} and the samples, "
                    f"with tabs between them, but is {quoted(line)}. Mend it, or copy the file again."
                )
            if "" in names:
                raise EcapError(
                    f"{label}, line {number}, column {names.index('') + 1} names no sample. Name it."
                )
            return names[9:]
    raise EcapError(f"{label} ends before its #CHROM line, so it is truncated. Copy it again.")


class _Body:
    """Turns the lines below the header into records."""

    def __init__(self, records: Records, calls: Calls, parser: Any, samples: list[str]) -> None:
        self._records, self._calls, self._parser, self._samples = records, calls, parser, samples
        self._simple_length = 4 * len(samples) - 1 if calls.field != "DS" else -1
        self._run: list[tuple[int, list[str]]] = []

    def add(self, number: int, line: str) -> None:
        fields = line.rstrip().split("\t", 9)
        try:
            self._describe(fields)
        except BadRecord as error:
            raise self._refusal(number, error) from None
        if len(fields[9]) == self._simple_length and fields[8] == "GT" and fields[4] != ".":
            self._run.append((number, fields))
            if len(self._run) * self._simple_length >= _RUN_BYTES:
                self.flush()
        else:
            self.flush()
            self._parse(number, fields)

    def flush(self) -> None:
        if not self._run:
            return
        run, self._run = self._run, []
        text = "\t".join(["", *(fields[9] for _, fields in run)]).encode("ascii", "replace")
        counts, understood = _simple_counts(np.frombuffer(text, "<u4").reshape(len(run), -1))
        start = 0
        for stop in [*np.flatnonzero(~understood).tolist(), len(run)]:
            if start < stop:
                self._records.add(counts[start:stop])
            if stop < len(run):
                self._parse(*run[stop])
            start = stop + 1

    def _describe(self, fields: list[str]) -> None:
        if fields[0].startswith("#"):
            raise BadRecord("a header line stands among the records (join files with `bcftools concat`)")
        if len(fields) < 10:
            raise self._ragged(len(fields))
        chromosome, position, name, reference, others = map(str.strip, fields[:5])
        if not (position.isascii() and position.isdigit() and len(position) < 19):
            raise BadRecord(f"the position {quoted(position)} is no whole number")
        if not (chromosome and _ALLELES.fullmatch(reference) and _ALLELES.fullmatch(others)):
            raise BadRecord("CHROM, REF or ALT is empty or malformed")
        self._records.describe(name, chromosome, int(position), reference, others)

    def _parse(self, number: int, fields: list[str]) -> None:
        keys, cells = fields[8:]
        try:
            # htslib would drop surplus cells, and read an empty dosage as 0.
            if (found := cells.count("\t") + 1) != len(self._samples):
                raise self._ragged(9 + found)
            if "\t\t" in cells or cells.startswith("\t"):
                sample = self._samples[cells.split("\t").index("")]
                raise BadRecord(f"the cell of sample {sample!r} is empty (a missing one is written '.')")
            if "DS" in keys and ":" in keys and _has_empty_subfield(cells):
                cells = _EMPTY_SUBFIELD.sub(".", cells)
            if cells[0] in "/|" or "\t|" in cells or "\t/" in cells:  # VCF 4.4 allows it, and htslib may not
                cells = _LEADING_PHASE.sub("", cells)
            try:
                record = self._parser.variant_from_string(f"1\t1\t.\tA\tC\t.\t.\t.\t{keys}\t{cells}")
            except Exception:  # cyvcf2 raises nothing more specific
                raise BadRecord(self._unparsed(keys, cells)) from None
            n_others = 0 if fields[4] == "." else fields[4].count(",") + 1
            self._records.add(*self._calls.counts(record, fields[0], n_others))
        except BadRecord as error:
            raise self._refusal(number, error) from None

    def _unparsed(self, keys: str, cells: str) -> str:
        names = keys.split(":")
        for sample, cell in zip(self._samples, cells.split("\t"), strict=True):
            values = dict(zip(names, cell.split(":"), strict=False))
            if (
                cell.count(":") >= len(names)
                or not _CALL.fullmatch(values.get("GT", "."))
                or not re.fullmatch(r"[-+\d.,eE]+", values.get("DS", "."))
            ):
                return f"sample {sample!r} has {quoted(cell)}, which does not fit {shorten(keys)}"
        return f"the calls do not fit the format {quoted(keys)}"

    def _ragged(self, found: int) -> BadRecord:
        return BadRecord(f"it has {counted(found, 'column')}, but the header has {9 + len(self._samples):,}")

    def _refusal(self, number: int, error: BadRecord) -> EcapError:
        return EcapError(
            f"{self._records.label}, line {number}: {error}. "
            "Mend the line, or copy the file again if it is truncated or damaged."
        )


def _has_empty_subfield(cells: str) -> bool:
    return "::" in cells or ":\t" in cells or "\t:" in cells or ":" in (cells[0], cells[-1])


def _simple_counts(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts (lines, samples), and whether each line had only diploid calls of the alleles 0, 1 and '.'.

    Each of ``words`` (lines, samples) is a call's four bytes: the tab before it, allele, separator, allele.
    """
    ones = words & _word(b"\0\1\0\1")
    rest = words ^ ones
    called = (rest == _word(b"\t0|0")) | (rest == _word(b"\t0/0"))
    counts = ((ones * np.uint32(0x10001)) >> 24).astype(INT8)  # the product's top byte is the sum of both
    if not called.all():
        missing = (words == _word(b"\t./.")) | (words == _word(b"\t.|."))
        counts[missing] = MISSING_INT8
        called |= missing
    return counts, called.all(axis=1)


def _word(text: bytes) -> np.uint32:
    return np.uint32(int.from_bytes(text, "little"))


def _ends_within_a_line(location: str) -> bool:
    """Of plain text only: a compressed file shows by itself whether it is whole."""
    with open_binary(location) as file:
        if not file.read(5).removeprefix(b"\xef\xbb\xbf").startswith((b"##", b"#C")):
            return False
        file.seek(-1, os.SEEK_END)
        return file.read(1) not in b"\r\n"


def _require_whole(last: Line, label: str, field: str) -> None:
    """What is left of a call or a dosage is itself one: 0/1 becomes the haploid 0, and 0.75 becomes 0.7."""
    number, line = last
    keys, cell = line.split("\t", 9)[8].split(":"), line.rstrip().rpartition("\t")[2].split(":")
    read = field or ("GT" if "GT" in keys else "DS")
    followed = read not in keys or keys.index(read) < len(cell) - 1
    if not (followed or (read == "GT" and _WHOLE_CALL.fullmatch(cell[-1]))):
        raise EcapError(
            f"{label} stops within line {number}, so it may be truncated. Copy it again or, if it is whole, "
            "end its last line."
        )
