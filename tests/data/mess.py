"""The ways in which people and programs save one comma-separated table."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import pyarrow as pa


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", text)
    return buffer.getvalue()


def quoted(text):
    csv.writer(buffer := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(csv.reader(text.splitlines()))
    return buffer.getvalue()


def as_write_table(text, separator):
    lines = [
        [f'"{c}"' if re.search("[a-zA-Z]|007", c) else c or "NA" for c in row]
        for row in csv.reader(text.splitlines())
    ]
    return "".join(separator.join(row) + "\n" for row in [lines[0][1:], *lines[1:]])


MESS = {
    "clean": lambda t: t,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-be"),
    "Windows-1252": lambda t: t.encode("cp1252"),
    "decomposed accents": lambda t: t.replace("ë", "e\u0308"),
    "CR": lambda t: t.replace("\n", "\r"),
    "no last line end": lambda t: t.rstrip("\n"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda t: t.replace(",", "\t").replace(".", ","),
    "semicolons": lambda t: t.replace(",", ";"),
    "declared separator": lambda t: "sep=|\n" + t.replace(",", "|"),
    "title": lambda t: "Liver study, second batch\n\n" + t,
    "padded title": lambda t: "Table S1" + "," * t.split("\n")[0].count(",") + "\n" + t,
    "comments": lambda t: '# made by a 5" tool, v1.2\n# 1,2,3\n' + t + "# end\n",
    "commented header": lambda t: "# " + t,
    "empty rows": lambda t: t.replace("\n", "\n\n,,,\n  \n"),
    "trailing separators": lambda t: t.replace("\n", ",,\n"),
    "trailing separator below the header": lambda t: t.replace("\n", ",\n").replace(",\n", "\n", 1),
    "empty first column": lambda t: "".join(f",{line}\n" for line in t.splitlines()),
    "spaces": lambda t: t.replace(",", " , ").replace("\n", " \n"),
    "no-break spaces": lambda t: t.replace(",", "\xa0,"),
    "minus signs": lambda t: t.replace("-", "−"),
    "quotes": quoted,
    "totals": lambda t: t + "Total" + ",1.5" * t.split("\n")[0].count(",") + "\n",
    "write.csv": lambda t: '""' + t[t.index(",") :],
    "write.table": lambda t: as_write_table(t, " "),
    "write.table with tabs": lambda t: as_write_table(t, "\t"),
    "gzip": lambda t: gzip.compress(t.encode("utf-8-sig")),
    "bzip2": lambda t: bz2.compress(t.encode(), 1),
    "xz": lambda t: lzma.compress(t.encode()),
    "zstd": lambda t: pa.compress(t.encode(), "zstd", asbytes=True),
    "zip": zipped,
}
