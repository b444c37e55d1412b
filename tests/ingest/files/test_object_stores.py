import gzip

import boto3
import pytest
from moto.server import ThreadedMotoServer

import interference_cli as ifx
from tests.helpers import SAMPLES


@pytest.fixture(scope="module")
def endpoint(large):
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
        objects = {f"large/{path.name}": path.read_bytes() for path in large.iterdir()} | {
            "large/_SUCCESS": b"{}",
            "small/test=a/ramp.parquet": (SAMPLES / "interference.parquet").read_bytes(),
            "edges.csv.gz": gzip.compress((SAMPLES / "edges.csv").read_bytes()),
        }
        for key, body in objects.items():
            store.put_object(Bucket="exports", Key=key, Body=body, ACL="public-read")
        yield url
    server.stop()


def test_a_prefix_of_parts(endpoint, large):
    assert ifx.horizontal("s3://exports/large/", permutations=99) == ifx.horizontal(large, permutations=99)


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
