import gzip
import logging
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import boto3
import numpy as np
import polars as pl
import pytest
from moto.server import ThreadedMotoServer

import interference_cli as ifx
from interference_cli.ingest.files import store_urls
from tests.helpers import SAMPLES, message
from tests.ingest.files.lakes import delta
from tests.ingest.forms import CLEAN, assert_like_clean

NOISE = [np.random.default_rng(row).bytes(2500).hex() for row in range(len(CLEAN))]


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    environment = {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",  # nothing here may look beyond the loopback server
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
        for name, value in environment.items():
            patch.setenv(name, value)
        store = boto3.client("s3", endpoint_url=url)
        store.create_bucket(Bucket="exports")
        objects = {
            "large/_SUCCESS": b"{}",
            "unload/ramp_0000_part_00": CLEAN[:100].write_csv().encode(),
            "unload/ramp_0001_part_00": CLEAN[100:].write_csv().encode(),
            "unload/ramp_manifest": b"{}",
            "unload/rampart.csv": b"another table",
            "noise.csv.gz": gzip.compress(CLEAN.with_columns(note=pl.Series(NOISE)).write_csv().encode(), 1),
            "iceberg/metadata/v1.metadata.json": b"{}",
            "iceberg/data/0.parquet": b"PAR1",
            "small/test=a/ramp.parquet": (SAMPLES / "interference.parquet").read_bytes(),
            "edges.csv.gz": gzip.compress((SAMPLES / "edges.csv").read_bytes()),
        }
        table = delta(tmp_path_factory.mktemp("delta"), partition_by=["experiment"])
        objects |= {f"lake/ramp/{path.relative_to(table)}": path.read_bytes() for path in table.rglob("*.*")}
        for key, body in objects.items():
            store.put_object(Bucket="exports", Key=key, Body=body, ACL="public-read")
        yield url
    server.stop()


def test_a_folder_or_a_key_prefix_of_parts(endpoint):
    assert "ramp_manifest" in message(assert_like_clean("s3://exports/unload/ramp_"), "skipped_files")
    assert_like_clean("s3://exports/unload/ramp_000?_part_00?region=us-east-1")


def test_tables_with_a_log(endpoint):
    for url in ("s3://exports/lake/", "s3://exports/lake/ramp/*/*.parquet"):
        assert_like_clean(url)
    for url in ("s3://exports/iceberg", "s3://exports/iceberg/data/", "s3://exports/iceberg/data/0.parquet"):
        with pytest.raises(ifx.InputError, match="belongs to the Iceberg table"):
            ifx.horizontal(url)


def test_gzip_is_fetched_in_few_requests(endpoint, caplog):
    with caplog.at_level(logging.INFO, "werkzeug"):
        assert_like_clean("s3://exports/noise.csv.gz")
    assert 0 < caplog.text.count("GET /exports/noise") <= 6


def test_patterns_partitions_edges_and_workers(endpoint):
    expected = ifx.vertical(SAMPLES / "interference.parquet", edges=SAMPLES / "edges.csv", permutations=99).results
    remote = {"edges": "s3://exports/edges.csv.gz", "where": "test=a", "permutations": 99}
    assert ifx.vertical("s3://exports/small/**/*.parquet", scheduler="local", threads=1, **remote).results == expected


def test_a_signed_url_is_read_and_its_query_never_shown(endpoint):
    report = ifx.vertical(
        SAMPLES / "interference.csv", edges=f"{endpoint}/exports/edges.csv.gz?token=secret", permutations=99
    )
    assert report.results[0].reject
    assert "secret" not in report.to_json()


@pytest.mark.parametrize(
    "url", ["s3://exports/absent.parquet", "s3://absent/ramp.parquet", "s3://exports/large/*.xlsx"]
)
def test_absent_objects(endpoint, url):
    with pytest.raises(ifx.InputError, match="s3://"):
        ifx.horizontal(url)


@pytest.fixture
def forbidding():
    """A server that refuses everything, and the path and the credentials of each request."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(f"{self.path} {self.headers.get('Authorization')}")
            self.send_response(403)
            self.send_header("Content-Length", "0")
            self.end_headers()

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"127.0.0.1:{server.server_port}", asked
        server.shutdown()


AZURE = "blob_storage_authority={host}&dfs_storage_authority={host}&enable_tls=false&sv=1&sig=secret"


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("http://{host}/box/ramp.csv?token=secret", "/box/ramp.csv"),
        ("s3://key:secret@box/ramp.csv?endpoint_override={host}&scheme=http", "/box/ramp.csv"),
        ("gs://anonymous@box/ramp.csv?endpoint_override={host}&scheme=http", "/b/box/o"),
        ("az://box/ramp.csv?" + AZURE, "/shop/box"),
        ("abfs://shop.blob.core.windows.net/box/ramp.csv?" + AZURE, "/shop/box"),
        ("abfss://box@shop.dfs.core.windows.net/ramp.csv?" + AZURE, "/shop/box"),
    ],
)
def test_each_form_of_url_reaches_its_object_and_a_403_is_about_permissions(
    url, path, forbidding, endpoint, monkeypatch
):
    host, asked = forbidding
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "shop")
    url = url.format(host=host)
    if not url.startswith("http"):
        assert host in repr(store_urls.store_of(url)[0].__reduce__())  # before anything is asked of it
    with pytest.raises(ifx.InputError, match=r"ramp\.csv: permission denied") as caught:
        ifx.horizontal(url)
    assert "secret" not in caught.value.message
    assert path in asked[0]


def test_an_azure_account_key_is_taken_from_the_environment(monkeypatch):
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", "a2V5")
    store, path = store_urls.store_of("abfss://box@shop.dfs.core.windows.net/ramp.csv")
    assert "a2V5" in repr(store.__reduce__()) and path == "box/ramp.csv"


@pytest.mark.parametrize("variable", ["AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_KEY"])
def test_an_azure_account_key_signs_the_requests(variable, forbidding, monkeypatch):
    host, asked = forbidding
    local = {
        f"{api}_storage_{key}": value
        for api in ("blob", "dfs")
        for key, value in (("authority", host), ("scheme", "http"))
    }
    monkeypatch.setattr(store_urls.fs, "AzureFileSystem", partial(store_urls.fs.AzureFileSystem, **local))
    monkeypatch.setenv(variable, "a2V5")
    url = "abfss://box@shop.dfs.core.windows.net/ramp.csv"
    assert repr(store_urls.store_of(url)[0].__reduce__()).count(host) == 2  # before anything is asked of it
    with pytest.raises(ifx.InputError, match="permission denied"):
        ifx.horizontal(url)
    assert asked[0].startswith("/shop/box") and "SharedKey shop:" in asked[0]


def test_a_bucket_s_own_region_wins_and_google_s_retries_are_short(endpoint, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setattr(store_urls.fs, "resolve_s3_region", lambda bucket: "eu-west-1")
    assert store_urls.store_of("s3://far-away/ramp.csv")[0].region == "eu-west-1"
    (_, (settings,)) = store_urls.store_of("gs://anonymous@box/ramp.csv")[0].__reduce__()
    assert settings["retry_time_limit"].total_seconds() < 60
