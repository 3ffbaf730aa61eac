"""Stores on an S3 server that runs on loopback, used from worker processes."""

import fsspec
import numpy as np
import pytest
from distributed import Client
from moto.server import ThreadedMotoServer

import daskrecon as dr
from daskrecon.cluster.site import local_cluster
from daskrecon.stores.lease import Lease
from daskrecon.stores.location import Location
from tests.twins import assert_close, small_scan

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def s3_client():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        fsspec.filesystem("s3").mkdir("scans")
        with local_cluster(2, 2e9) as cluster, Client(cluster, set_as_default=False) as client:
            yield client
    server.stop()


@pytest.mark.parametrize("plan", ["slabs", "blockwise"])
def test_a_job_reads_and_writes_urls(s3_client, plan):
    scan, folder = small_scan(), f"s3://scans/{plan}"
    scan.save(f"{folder}/scan.zarr")
    matrix = dr.system_matrix(scan.geometry, store=f"{folder}/matrix.zarr", client=s3_client)
    options = {
        "client": s3_client,
        "plan": plan,
        "slab": 3,
        "checkpoint_seconds": 0,
        "matrix": matrix,
    }
    dr.reconstruct(dr.open_scan(f"{folder}/scan.zarr"), out=f"{folder}/volume.zarr", **options)
    assert_close(dr.open_result(f"{folder}/volume.zarr").image, dr.reconstruct(scan).image)
    assert not fsspec.filesystem("s3").find(f"{folder}/volume.zarr/work")


def test_a_study_is_extended_at_a_url(s3_client):
    scan, out = small_scan(2, noise=False), "s3://scans/study.zarr"
    for count in 4, 9:
        study = dr.replicate(scan, replicates=count, out=out, client=s3_client)
    assert_close(study.std, dr.replicate(scan, replicates=9).std)


def test_a_second_writer_and_a_missing_chunk_are_noticed(s3_client):
    out = "s3://scans/contested.zarr"
    holder = Lease(Location.of(out))
    with pytest.raises(dr.InputError, match="being written"):
        dr.reconstruct(small_scan(), out=out)
    holder.release()
    assert np.any(dr.reconstruct(small_scan(), out=out).image)
    fsspec.filesystem("s3").rm_file(f"{out}/image/c/2/0/0")
    with pytest.raises(dr.InputError, match="chunk is missing"):
        _ = dr.open_result(out).image


def test_stores_at_urls_are_replaced(s3_client):
    scan, out = small_scan(), "s3://scans/replaced"
    first = dr.reconstruct(scan, "mlem", out=f"{out}/a.zarr")
    second = dr.reconstruct(scan.select(0, 2), out=f"{out}/a.zarr", overwrite=True)
    assert_close(dr.open_result(f"{out}/a.zarr").image, dr.reconstruct(scan.select(0, 2)).image)
    with pytest.raises(dr.InputError, match="replaced"):
        _ = first.image
    second.save(f"{out}/b.zarr")
    files = fsspec.filesystem("s3", skip_instance_cache=True)
    assert [path.replace("a.zarr", "b.zarr") for path in files.find(f"{out}/a.zarr")] == files.find(
        f"{out}/b.zarr"
    )


def test_a_small_job_makes_few_requests(s3_client, caplog):
    with caplog.at_level("INFO", "werkzeug"):
        dr.reconstruct(small_scan(8), out="s3://scans/counted.zarr", slab=8)
    assert 20 < sum("counted.zarr" in each.getMessage() for each in caplog.records) <= 45
