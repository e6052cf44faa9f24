"""Files on a web server of our own, which misbehaves as real ones do."""

import gzip
import hashlib
import logging
import re
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import zarr

from ecap_dask import ECAPRegressor, convert, simulate
from ecap_dask.data.formats.inputs import load_matrix
from ecap_dask.data.io import web
from ecap_dask.data.io.files import open_binary
from ecap_dask.data.samples.kinship.match import as_kinship
from ecap_dask.errors import EcapError
from tests.data.files import PHENOTYPES, X, assert_holds, ecap, read, values, write
from tests.data.genotype_files import WRITERS, cohort, frame

SIGNATURE = "?Expires=99&Signature=s3cr3t%2Fk3y"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site = self.server
        site.proxied += [self.headers["Proxy-Authorization"]] * bool(re.match("http:.*txt", self.path))
        name, mark, query = re.sub("^http://[^/]*", "", self.path).partition("?")
        site.asked.append(name)
        file, fault = site.folder / unquote(name[1:]), site.fault(name)
        if fault not in (None, "drop"):
            return self.answer(fault, b"", {"Retry-After": site.retry_after})
        if name.startswith("/moved/"):
            return self.answer(302, b"", {"Location": name.removeprefix("/moved")})
        if mark + query != site.query:
            return self.answer(403, b"")
        if not file.is_file():
            return self.answer(403 if site.query or site.unlisted else 404, b"")
        content, status = file.read_bytes(), 200
        headers = {"Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
        if site.encode:
            content, headers["Content-Encoding"] = site.encode(content), "gzip"
        if site.tags:
            headers["ETag"] = f'"{hashlib.sha256(content).hexdigest()}"'
        if site.ranges and (span := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers["Range"] or "")):
            start = int(span[1]) if span[1] else len(content) - int(span[2])
            stop = min(int(span[2]) + 1, len(content)) if span[1] and span[2] else len(content)
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(content)}"
            content, status = content[start:stop], 206
        self.answer(status, content, headers, drop=fault == "drop")

    def answer(self, status, content, headers=None, drop=False):
        self.send_response(status)
        for key, value in {**(headers or {}), "Content-Length": len(content)}.items():
            if key != "Content-Length" or self.server.lengths:
                self.send_header(key, value)
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if drop else content)

    def log_message(self, *_):
        pass


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(web, "RETRY", web.RETRY.new(total=3, backoff_factor=0.001))
    monkeypatch.setattr(web, "_SMALLEST_BLOCK", 1024)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.asked, server.fault = tmp_path / "site", [], lambda name: None
        server.ranges, server.tags, server.query, server.retry_after = True, False, "", 0
        server.encode, server.lengths, server.unlisted, server.proxied = None, True, False, []
        server.url = lambda name: f"http://127.0.0.1:{server.server_port}/{Path(name).name}{server.query}"
        server.handle_error = lambda *_: None  # a client may leave before it has read everything
        server.folder.mkdir()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def publish(folder, name):
    """X under this name, in the format that it suggests."""
    path = folder / name
    if name.endswith(".xlsx"):
        pytest.importorskip("openpyxl")
    writers = {
        "X.csv.gz": X.to_csv,
        "X.parquet": X.to_parquet,
        "X.xlsx": X.to_excel,
        "X.npy": lambda path: np.save(path, X),
        "store": lambda path: convert(X, path),
        "store.zip": lambda path: shutil.make_archive(folder / "store", "zip", convert(X, folder / "s")),
        "array": lambda path: zarr.create_array(path, data=X.to_numpy(), chunks=(6, 2), shards=(6, 4)),
    }
    writers[name](path)
    return name


NAMES = ["X.csv.gz", "X.parquet", "X.xlsx", "X.npy", "store", "store.zip", "array"]


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_signed_urls_with_and_without_ranges(site, name, ranges):
    site.query, site.ranges = SIGNATURE * (name != "array"), ranges
    matrix = read(site.url(publish(site.folder, name)), features_in="columns")
    np.testing.assert_array_equal(values(matrix), X)
    assert "s3cr3t" not in repr((matrix, matrix.notices))


@pytest.mark.parametrize("kind", ["bgzip", "bcf", "bgen", "pgen", "vcz"])
def test_remote_genotypes(site, kind):
    site.query = SIGNATURE * (kind != "vcz")
    assert_holds(read(site.url(WRITERS[kind](site.folder / "g", cohort()))), frame(cohort()))


@pytest.mark.parametrize("name", ["X.parquet", "store", "array"])
def test_a_busy_server_is_tried_again(site, name):
    site.fault = lambda path: (None, 429, 503)[site.asked.count(path) % 3]
    np.testing.assert_array_equal(
        values(read(site.url(publish(site.folder, name)), features_in="columns")), X
    )


def test_waits_grow_and_retry_after_is_obeyed(site, monkeypatch):
    waits = []
    monkeypatch.setattr("urllib3.util.retry.time.sleep", waits.append)
    site.fault = lambda _: 503
    for site.retry_after, expected in (
        (0, [0.002, 0.004]),
        ("soon", [0.002, 0.004]),
        (7, [7] * 3),
        (999, [120] * 3),
    ):
        waits.clear()
        with pytest.raises(EcapError, match="503 Service Unavailable, in 4 tries"):
            read(site.url("X.csv"))
        assert waits == expected


@pytest.mark.parametrize("ranges", [True, False])
def test_a_dropped_connection_is_taken_up_again(site, ranges):
    write(site.folder / "bytes", content := np.random.default_rng(0).bytes(20_000))
    site.ranges, site.fault = ranges, lambda _: "drop" if len(site.asked) in (1, 3) else None
    with open_binary(site.url("bytes")) as file:
        assert file.read() == content
    site.fault = lambda _: "drop"
    with pytest.raises(EcapError, match="cut short"), open_binary(site.url("bytes")) as file:
        file.read()


def test_a_file_that_changes_while_it_is_read(site):
    site.tags = True
    write(site.folder / "bytes", bytes(20_000))
    with open_binary(site.url("bytes")) as file, pytest.raises(EcapError, match="changed on the server"):
        write(site.folder / "bytes", b"1" * 20_000)
        file.read()


@pytest.mark.slow
@pytest.mark.parametrize("status", [403, 404])
@pytest.mark.parametrize("name", NAMES)
def test_a_refusal_is_named_whenever_it_comes(site, name, status):
    url = site.url(publish(site.folder, name))
    values(read(url, features_in="columns"))
    requests = len(site.asked)
    # Zarr defines an absent chunk as all fill value, so a plain array can only be refused as a whole.
    for allowed in (0,) if (name, status) == ("array", 404) else (0, requests - 1):
        site.asked.clear()
        site.fault = lambda _, allowed=allowed: status if len(site.asked) > allowed else None
        with pytest.raises(EcapError, match=f"{status} (Forbidden|Not Found)") as refusal:
            values(read(url, features_in="columns"))
        assert not re.search("damaged|truncated", str(refusal.value))


@pytest.mark.parametrize("tags", [True, False])
def test_a_store_is_reused_only_while_the_remote_file_is_the_same(site, tmp_path, tags):
    site.tags, store = tags, tmp_path / "store"

    def converted(first):
        write(site.folder / "X.csv", f"sample,a,b\ns1,{first},2\ns2,3,4\ns3,5,7\n")  # one size and date
        matrix = load_matrix([site.url("X.csv")], store_at=store, force_store=True)
        assert values(matrix)[0, 0] == first
        return (store / "zarr.json").stat().st_ino, (store / "zarr.json").stat().st_mtime_ns

    assert converted(1) == converted(1) != converted(8)


def test_a_store_follows_a_changed_chunk_of_a_remote_folder(site, tmp_path):
    url = site.url(WRITERS["vcz"](site.folder / "g", cohort()))
    for allele in (0, 1):
        zarr.open_group(site.folder / "g.vcz")["call_genotype"][0, 1] = allele
        assert values(load_matrix([url], store_at=tmp_path / "store", force_store=True))[1, 0] == 2 * allele


@pytest.mark.slow
def test_a_signature_stays_out_of_logs_and_results(site, tmp_path, caplog):
    site.query, out = SIGNATURE, tmp_path / "out"
    x, y, _ = simulate(2, 0)
    table = pd.DataFrame(x[:, :20]).add_prefix("g").rename(index="m{}".format)
    table.to_csv(site.folder / "X.csv")
    table.assign(y=y)[["y"]].to_parquet(site.folder / "y.parquet")
    caplog.set_level(logging.DEBUG, "urllib3")
    inputs = site.url("X.csv"), "--y", site.url("y.parquet"), "--response", "y"
    runs = [
        ecap("fit", *inputs, "--out", out),
        ecap("predict", out, site.url("X.csv"), "--y", site.url("y.parquet")),
        ecap("convert", site.url("X.csv"), "--out", out / "store"),
        ecap("info", site.url("X.csv"), "--json"),
        ecap("info", site.url("absent.csv")),
        ecap("convert", site.url("X.csv"), site.url("X.csv"), "--out", out / "twice"),
        ecap("info", site.url("X.csv")),
        ecap("scan", site.url("X.csv"), "--y", site.url("y.parquet"), "--out", out / "scan"),
        ecap("batch", "plan", *inputs, "--parts", 2, "--out", out / "batch"),
    ]
    assert [run.exit_code for run in runs] == [0, 0, 0, 0, 1, 1, 0, 0, 0]
    plan = out / "batch/.work/plan.json"
    assert plan.stat().st_mode & 0o077 == 0
    plan.unlink()
    files = [file.read_text(errors="replace") for file in out.rglob("*") if file.is_file()]
    written = "".join([*files, *(run.output for run in runs), caplog.text])
    assert "/X.csv" in written
    assert not re.findall(".{0,80}(?:s3cr3t|k3y)", written)


@pytest.mark.parametrize(
    "command", ["fit X --response y", "cv X --response y", "predict fit X", "convert X", "simulate", "demo"]
)
def test_output_to_a_url_is_refused(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    run = ecap(*command.split(), "--out", "s3://bucket/results")
    assert (run.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert "Cannot write to s3://bucket/results" in run.output


@pytest.mark.filterwarnings("ignore:Models at the size cap")
def test_saving_to_a_url_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = ECAPRegressor(random_state=0).fit(X.fillna(0), PHENOTYPES["weight"]).result_
    for destination in ("gs://bucket/fit", Path("gs://bucket/fit")):
        with pytest.raises(EcapError, match="is a URL"):
            result.save(destination)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", ["X.csv.gz", "X.parquet", "array"])
def test_a_server_that_compresses_what_it_sends(site, name, ranges):
    site.ranges, site.encode = ranges, lambda content: gzip.compress(content, mtime=0)
    np.testing.assert_array_equal(
        values(read(site.url(publish(site.folder, name)), features_in="columns")), X
    )


def test_no_download_ends_early_without_an_error(site):
    content = "".join(f"{i},{i**3}\n" for i in range(10_000)).encode()
    url = site.url(write(site.folder / "long.csv", content))
    site.encode = lambda content: gzip.compress(content, mtime=0)
    assert open_binary(url).read() == content
    site.encode = lambda content: gzip.compress(content, mtime=0)[:-900]
    with pytest.raises(EcapError, match="cut short"):
        open_binary(url).read()
    site.encode, site.ranges, site.lengths, site.asked = None, False, False, []
    site.fault = lambda _: "drop" if len(site.asked) == 1 else None
    assert open_binary(url).read() == content


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_array_where_absent_keys_are_forbidden(site, version):
    data = np.c_[np.zeros((6, 2)), X.fillna(1)]  # the first chunk is never written
    zarr.create_array(site.folder / "a", data=data, chunks=(6, 2), zarr_format=version, fill_value=0)
    site.unlisted = True
    matrix = read(site.url("a"), features_in="columns")
    np.testing.assert_array_equal(values(matrix), data)
    site.fault = lambda _: 403  # the credentials have expired
    with pytest.raises(EcapError, match="403"):
        values(matrix)


def test_the_proxy_variables_and_redirects(site, monkeypatch):
    url = site.url(write(site.folder / "a.txt", "abc")).replace("/a.txt", "/moved/a.txt")
    monkeypatch.setenv("http_proxy", f"http://me:pw@127.0.0.1:{site.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert (web.fetch(url), site.proxied) == (b"abc", [])
    monkeypatch.setenv("no_proxy", "")
    assert (web.fetch(url), site.proxied) == (b"abc", ["Basic bWU6cHc="] * 2)


def test_a_kinship_at_a_signed_url_finds_its_ids(site):
    site.query = SIGNATURE
    write(site.folder / "k.king", "0.1\n0.2\t0\n")
    write(site.folder / "k.king.id", "a\nb\nc\n")
    kinship = as_kinship(site.url("k.king"))
    assert kinship.rows.names == ["a", "b", "c"] and kinship.shape == (3, 3)
