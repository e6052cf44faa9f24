"""Fits from a real S3 server, MinIO, on loopback. `make test-s3` installs it."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
import urllib.request

import pandas as pd
import pytest

from ecap_dask import convert, load_result, simulate

BUCKET = "s3://study"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture(scope="module")
def minio(tmp_path_factory):
    """A client, and an environment in which `ecap` knows of no credentials and no server but these."""
    if not shutil.which("minio"):
        pytest.skip("minio is not on the PATH; `make test-s3` installs it")
    s3fs, psutil = pytest.importorskip("s3fs"), pytest.importorskip("psutil")
    folder, address = tmp_path_factory.mktemp("minio"), f"127.0.0.1:{free_port()}"
    endpoint, key, secret = f"http://{address}", "tester", secrets.token_hex(12)
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith(("AWS_", "FSSPEC_", "MINIO_")) and not name.upper().endswith("_PROXY")
    }
    aws = {
        "AWS_ACCESS_KEY_ID": key,
        "AWS_SECRET_ACCESS_KEY": secret,
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "FSSPEC_CONFIG_DIR": str(folder / "none"),
        "FSSPEC_S3": json.dumps({"endpoint_url": endpoint}),
    }
    own = {
        "MINIO_ROOT_USER": key,
        "MINIO_ROOT_PASSWORD": secret,
        "MINIO_BROWSER": "off",
        "MINIO_UPDATE": "off",
    }
    command = ["minio", "server", "--address", address, "--console-address", f"127.0.0.1:{free_port()}"]
    with (folder / "log").open("w") as log, pytest.MonkeyPatch.context() as patch:
        for name in os.environ.keys() - inherited.keys():
            patch.delenv(name)
        for name, value in aws.items():
            patch.setenv(name, value)
        server = subprocess.Popen(
            [*command, folder / "data"], env=inherited | own | {"HOME": str(folder)}, stdout=log, stderr=log
        )
        try:
            wait_until_ready(server, endpoint, folder / "log")
            listening = [c for c in psutil.Process(server.pid).net_connections() if c.status == "LISTEN"]
            assert {connection.laddr.ip for connection in listening} <= {"127.0.0.1", "::1"}
            client = s3fs.S3FileSystem(
                key=key, secret=secret, endpoint_url=endpoint, config_kwargs={"signature_version": "s3v4"}
            )
            client.mkdir(BUCKET)
            yield client, inherited | aws
        finally:
            server.kill()
            server.wait()


def wait_until_ready(server, endpoint, log):
    opener, deadline = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic() + 60
    while server.poll() is None and time.monotonic() < deadline:
        try:
            return opener.open(f"{endpoint}/minio/health/cluster", timeout=5).close()
        except OSError:
            time.sleep(0.1)
    pytest.fail(f"MinIO did not start:\n{log.read_text()}")


@pytest.fixture(scope="module")
def study(minio, tmp_path_factory):
    """The folder whose files are also in the bucket."""
    folder = tmp_path_factory.mktemp("study")
    x, y, _ = simulate(2, 0)
    table = pd.DataFrame(x).add_prefix("g").rename(index="m{}".format)
    table.to_csv(folder / "X.csv", index_label="sample")
    table.assign(y=y)[["y"]].to_csv(folder / "y.csv", index_label="sample")
    convert(folder / "X.csv", folder / "X.zarr")
    for name in ("X.csv", "y.csv", "X.zarr"):
        minio[0].put(str(folder / name), f"{BUCKET}/{name}", recursive=True)
    return folder


def ecap(minio, *arguments, **environment):
    command = [sys.executable, "-m", "ecap_dask", *map(str, arguments)]
    return subprocess.run(command, env=minio[1] | environment, capture_output=True, text=True, timeout=600)


def fit(minio, x, y, out, *options):
    run = ecap(minio, "fit", x, "--y", y, "--response", "y", "--seed", 0, "--out", out, *options)
    assert run.returncode == 0, run.stderr
    return load_result(out).features


@pytest.fixture(scope="module")
def local(minio, study):
    features = fit(minio, study / "X.zarr", study / "y.csv", study / "fit")
    assert features["selected"].any()
    return features


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_a_fit_from_a_store_in_a_bucket_equals_the_local_one(minio, local, tmp_path, scheduler):
    options = ("--scheduler", scheduler, "--workers", 2)
    remote = fit(minio, f"{BUCKET}/X.zarr", f"{BUCKET}/y.csv", tmp_path / "fit", *options)
    pd.testing.assert_frame_equal(remote, local)


def test_a_fit_from_presigned_urls(minio, local, tmp_path):
    x, y = (minio[0].url(f"{BUCKET}/{name}") for name in ("X.csv", "y.csv"))
    assert "X-Amz-Signature" in x
    pd.testing.assert_frame_equal(fit(minio, x, y, tmp_path / "fit"), local)
    assert not any(b"X-Amz" in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())


def test_a_changed_object_is_converted_again(minio, study, local, tmp_path):
    table, url = pd.read_csv(study / "X.csv", index_col=0), f"{BUCKET}/changing.csv"
    for sign in (1, -1):
        minio[0].pipe(url, (sign * table).to_csv().encode())
        options = ("--scheduler", "processes", "--workers", 1, "--overwrite")
        features = fit(minio, url, study / "y.csv", tmp_path / "fit", *options)
        assert (tmp_path / "fit/.work/matrix.zarr").is_dir()
        pd.testing.assert_series_equal(features["correlation"], sign * local["correlation"])


def test_refusals_are_named(minio, study):
    minio[0].put(str(study / "X.zarr"), f"{BUCKET}/partial.zarr", recursive=True)
    minio[0].rm(f"{BUCKET}/partial.zarr/X/c/0/0")
    for run, words in (
        (ecap(minio, "info", f"{BUCKET}/X.zarr", AWS_SECRET_ACCESS_KEY="not-the-secret"), "403 Forbidden"),
        (ecap(minio, "info", f"{BUCKET}/absent.zarr"), "404 Not Found"),
        (ecap(minio, "convert", f"{BUCKET}/partial.zarr", "--out", study / "copy"), "is missing (404"),
    ):
        assert run.returncode == 1
        assert words in run.stderr
        assert "Traceback" not in run.stderr and "damaged" not in run.stderr
