"""A scheduler, two workers and a client, each in a network namespace of its own, over TLS."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import daskrecon as dr
from tests.plans.test_recovery import has_checkpoint, wait_for
from tests.service.processes import COMMAND, served
from tests.twins import assert_close, small_scan

HOSTS = "scheduler", "one", "two", "client"
ADDRESS = "tls://10.77.0.1:8786"
# So that the test need not wait a minute for the cut to be noticed.
IMPATIENT = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s",
}


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """The command that enters each. They are joined by a bridge, and to nothing else."""
    names = {host: f"daskrecon-{uuid.uuid4().hex[:8]}" for host in ("switch", *HOSTS)}
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names["switch"]]).returncode:
        pytest.skip("this needs iproute2, and the right to make network namespaces")
    try:
        ip(f"-n {names['switch']} link add name switch up type bridge")
        for number, host in enumerate(HOSTS, 1):
            ip(f"netns add {names[host]}")
            ip(f"-n {names['switch']} link add {host} type veth peer eth0 netns {names[host]}")
            ip(f"-n {names['switch']} link set {host} master switch up")
            ip(f"-n {names[host]} address add 10.77.0.{number}/24 dev eth0")
            for device in "lo", "eth0":
                ip(f"-n {names[host]} link set {device} up")
        yield {host: ["ip", "netns", "exec", name] for host, name in names.items()}
    finally:
        for name in names.values():
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


@pytest.mark.slow
def test_a_job_survives_its_client_and_the_loss_of_the_worker_that_drives_it(hosts, tmp_path, run):
    keys, out, environment = tmp_path / "keys", tmp_path / "volume.zarr", os.environ | IMPATIENT
    for folder in keys, tmp_path / "other":
        assert run("certificates", "-o", folder)[0] == 0
    assert ((keys / "key.pem").stat().st_mode & 0o777, run("certificates", "-o", keys)[0]) == (
        0o600,
        2,
    )
    scan, method = small_scan(4), dr.MLEM(iterations=5000)
    scan.save(tmp_path / "scan.zarr")

    def from_client(*command):
        command = [*hosts["client"], *map(str, command)]
        return subprocess.run(command, capture_output=True, text=True, env=environment)

    with contextlib.ExitStack() as stack, ThreadPoolExecutor(2) as pool:

        def start(host, *flags):
            return stack.enter_context(
                served(*flags, "--tls", keys, prefix=hosts[host], env=environment)
            )

        scheduler = start("scheduler", "--host", "10.77.0.1", "--workers", 0)
        joining = "--join", ADDRESS, "--workers", 1
        workers = dict(
            zip(HOSTS[1:3], pool.map(lambda h: start(h, *joining), HOSTS[1:3]), strict=True)
        )
        for host, ports in ("scheduler", 1), ("one", 2):
            lines = subprocess.check_output([*hosts[host], "ss", "-Hltn"], text=True).splitlines()
            assert sum("127.0.0.1:" not in line for line in lines) == ports

        connection = "--scheduler", ADDRESS, "--tls", keys
        flags = "--method", "mlem", "--iterations", 5000, "--slab", 2, "--checkpoint-seconds", 0.2
        source = "reconstruct", tmp_path / "scan.zarr", "-o", out
        submitted = from_client(*COMMAND, *source, *flags, "--detach", *connection)
        assert submitted.returncode == 0, submitted.stderr
        wait_for(lambda: has_checkpoint(out))
        driver = json.loads((out / "work" / "writer" / "1").read_text())["pid"]
        (cut,) = (host for host, each in workers.items() if psutil.Process(driver) in each.family)
        # Frozen too, or it would finish its own slab through the storage that it still has.
        ip(f"-n {hosts['switch'][-1]} link set {cut} down")
        psutil.Process(driver).suspend()
        waited = pool.submit(from_client, *COMMAND, "jobs", out, "--wait", *connection)

        for stranger in [], [tmp_path / "other"]:
            refused = from_client(sys.executable, "-c", STRANGER, *stranger)
            assert (refused.stdout, refused.returncode) == ("refused\n", 0), refused.stderr
        assert from_client(sys.executable, "-c", STRANGER, keys).stdout == "admitted\n"
        expected = dr.reconstruct(scan, method, slab=2).image
        assert waited.result().returncode == 0, waited.result().stderr
        assert scheduler.process.poll() is None
    assert_close(dr.open_result(out).image, expected)


# Trusts any server, so that it is the scheduler that does the refusing.
STRANGER = """
import socket, ssl, sys
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
for folder in sys.argv[1:]:
    context.load_cert_chain(f"{folder}/cert.pem", f"{folder}/key.pem")
raw = socket.create_connection(("10.77.0.1", 8786), timeout=30)
try:
    print("admitted" if context.wrap_socket(raw).recv(1) else "refused")
except (ssl.SSLError, ConnectionError):
    print("refused")
"""
