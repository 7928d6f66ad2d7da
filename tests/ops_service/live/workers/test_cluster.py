"""Planning on a real Dask scheduler and workers, all on loopback."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime, timedelta

import dask
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Client
from typer.testing import CliRunner

from ops_service.cli.app import app
from ops_service.live.workers import cluster as cluster_module
from ops_service.live.workers import pools as workers_module
from ops_service.live.workers.pools import WorkerError, Workers
from ops_service.rehearsal.demo_networks import town
from ops_service.rehearsal.site_file import free_port
from ops_service.site.schema.service import Planning
from tests.support.basics import eventually, hill_site, waterops
from tests.support.rig import OPERATOR, audited, get, minutes, rig
from tests.support.servers import Server

DASK = [sys.executable, "-m", "dask"]
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Farm:
    def __init__(self, scheme="tcp"):
        port = free_port()
        self.address, self.workers = f"{scheme}://127.0.0.1:{port}", []
        command = [*DASK, "scheduler", *PRIVATE, "--protocol", scheme, "--port", str(port)]
        self.scheduler = Server(command, port)

    def add_worker(self):
        command = [*DASK, "worker", self.address, *PRIVATE, "--nthreads", "1", "--no-nanny"]
        self.workers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

    def start(self, count):
        for _ in range(count):
            self.add_worker()
        self.scheduler.start()
        with self.client() as client:
            eventually(lambda: len(client.nthreads()) == count)

    def stop(self):
        self.scheduler.stop()
        for worker in self.workers:
            worker.kill()
            worker.wait()

    @contextlib.contextmanager
    def running(self, count):
        try:
            self.start(count)
            yield self
        finally:
            self.stop()

    def client(self):
        return Client(self.address, set_as_default=False)

    def kill_a_busy_worker(self):
        with self.client() as client:
            pids = client.run(os.getpid)
            busy = eventually(lambda: [name for name, jobs in client.processing().items() if jobs])
        os.kill(pids[busy[0]], signal.SIGKILL)

    def in_site(self, text):
        return text.replace("[planning]\n", f'[planning]\ncluster = "{self.address}"\n')


@pytest.fixture(scope="module")
def farm():
    with Farm().running(2) as running:
        yield running


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(cluster_module, "ANSWER_S", 0.5)


@pytest.mark.long
def test_a_command_makes_the_same_plan_on_a_cluster(farm, tmp_path):
    def plan(more):
        done = waterops("plan", "pumps", hill_site(tmp_path, more), "--evaluations", 40)
        return {key: json.loads(done.stdout)[key] for key in ("actions", "cost")}

    def jobs_done():
        with farm.client() as client:
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = jobs_done()
    assert plan(farm.in_site("[planning]\n")) == plan("")
    assert jobs_done() == before + 2


@pytest.mark.long
async def test_plans_studies_and_responses_run_on_the_cluster(farm, tmp_path):
    async with rig(tmp_path, network=town(watched=True), edit=farm.in_site) as (loop, api):
        service = loop.service
        assert service.cycle.latest and service.cycle.failure is None
        assert (await api.get("/map")).status_code == 200
        evidence = [{"node": "hospital", "positive": True}]
        opened = await api.post("/incidents", json={"evidence": evidence, **OPERATOR})
        assert opened.status_code == 201, opened.text
        await loop.run_for(minutes(5))
        incident = service.incidents.register.find("contamination", "")
        assert incident.assessment.suspects and incident.proposal, incident.problem
        owners = (service.cycle, service.what_ifs, service.incidents.responder)
        assert not any(owner.workers.processes() for owner in owners)


async def test_a_jobs_own_error_comes_back_as_it_is(farm, tmp_path):
    with pytest.raises(FileNotFoundError):
        await Workers(Planning(cluster=farm.address)).map(os.stat, [tmp_path / "absent"], 60)


async def test_workers_with_another_release_are_refused(farm, monkeypatch):
    monkeypatch.setattr(cluster_module, "version", lambda _: "0.0.0")
    workers = Workers(Planning(cluster=farm.address))
    for attempt in (workers.start(), workers.map(abs, [1], 60)):
        with pytest.raises(WorkerError, match=r"not 0\.0\.0; install the same waterops"):
            await attempt


@pytest.mark.long
async def test_a_plan_outlives_a_worker_and_the_service_its_scheduler(farm, tmp_path, monkeypatch):
    """The last to use the shared cluster, which it leaves with one worker."""

    def timed(text):
        return farm.in_site(text).replace("evaluations = 40", "seconds = 1")

    async with rig(tmp_path, edit=timed) as (loop, api):
        cycle, first = loop.service.cycle, loop.service.cycle.latest
        killing = asyncio.create_task(asyncio.to_thread(farm.kill_a_busy_worker))
        while not killing.done():
            await api.post("/plans", json=OPERATOR)
            await loop.react()
        await killing
        assert cycle.latest.id > first.id and not await audited(api, "plan_failed")

        with monkeypatch.context() as patch:
            patch.setattr(cluster_module, "ANSWER_S", 0.5)
            job = asyncio.create_task(cycle.workers.map(time.sleep, [60], 120))
            with farm.client() as client:
                await asyncio.to_thread(eventually, lambda: any(client.processing().values()))
            farm.stop()
            with pytest.raises(WorkerError, match="no answer from the cluster's scheduler"):
                await job
            await api.post("/plans", json=OPERATOR)
            await loop.react()
        problems = (await api.get("/ready")).json()["problems"]
        assert any(f"scheduler at {farm.address}" in each for each in problems)
        assert (await get(api, "/health"))["ok"]

        await asyncio.to_thread(farm.start, 1)
        await loop.run_for(minutes(10))
        assert (await get(api, "/ready"))["ok"]
        assert loop.field.plant.setpoints()


def write_identity(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=cluster")
    day = timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    path.write_bytes(
        builder.sign(key, hashes.SHA256()).public_bytes(pem)
        + key.private_bytes(pem, form, serialization.NoEncryption())
    )
    return str(path)


def tls_settings(identity):
    roles = {role: {"cert": identity} for role in ("scheduler", "worker", "client")}
    comm = {"require-encryption": True, "tls": {"ca-file": identity, **roles}}
    return {"distributed": {"comm": comm}}


@pytest.mark.long
async def test_tls_follows_dasks_own_configuration(tmp_path, monkeypatch):
    identity, farm = write_identity(tmp_path / "own.pem"), Farm("tls")
    (tmp_path / "dask.yaml").write_text(json.dumps(tls_settings(identity)))
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "dask.yaml"))
    workers = Workers(Planning(cluster=farm.address))

    def trusting(file):
        keys = {"tls.ca-file": file, "tls.client.cert": file, "require-encryption": True}
        return dask.config.set({f"distributed.comm.{key}": each for key, each in keys.items()})

    with trusting(identity), farm.running(0):
        with monkeypatch.context() as patch, pytest.raises(WorkerError, match="has no workers"):
            patch.setattr(cluster_module, "ANSWER_S", 1)
            await workers.start()
        farm.add_worker()
        assert await workers.map(abs, [-1, -2], 60) == [1, 2]
        stranger = write_identity(tmp_path / "other.pem")
        with trusting(stranger), pytest.raises(WorkerError, match="agree on TLS"):
            await workers.start()
        with trusting(str(tmp_path / "absent")), pytest.raises(WorkerError, match="TLS settings"):
            await workers.start()
        with pytest.raises(WorkerError, match="requires encryption; use tls://"):
            await Workers(Planning(cluster=farm.address.replace("tls", "tcp"))).start()


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("tls://127.0.0.1:{port}", "tls:// needs ca-file"),
        ("tcp://127.0.0.1:{port}", "no answer from the cluster's scheduler"),
    ],
)
async def test_an_address_that_cannot_be_used_is_explained(address, message, impatient):
    with pytest.raises(WorkerError, match=message):
        await Workers(Planning(cluster=address.format(port=free_port()))).start()


@pytest.mark.parametrize("address", ["", "127.0.0.1:8786", "tcp://host", "tcp://127.0.0.1:70000"])
def test_a_malformed_address_is_refused_with_the_site(address):
    with pytest.raises(ValueError, match="as tcp://HOST:PORT"):
        Planning(cluster=address)


async def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(WorkerError, match=r'pip install "\.\[dask\]"'):
        await Workers(Planning(cluster=f"tcp://127.0.0.1:{free_port()}")).start()


@pytest.mark.parametrize(
    ("address", "status"), [("tls://127.0.0.1:{port}", 2), ("tcp://127.0.0.1:{port}", 3)]
)
def test_a_command_tells_a_wrong_setting_from_an_outage(address, status, tmp_path, impatient):
    address = address.format(port=free_port())
    site = hill_site(tmp_path, f'[planning]\ncluster = "{address}"')
    done = CliRunner().invoke(app, ["plan", "pumps", str(site)])
    assert (done.exit_code, done.stdout) == (status, "")
    assert "error: " in done.stderr and address[:6] in done.stderr


async def test_stopping_does_not_wait_for_a_pool_that_is_slow_to_end(monkeypatch):
    release, ended, end_pool = threading.Event(), threading.Event(), workers_module.end_pool

    def slowly(pool):
        release.wait(30)
        end_pool(pool)
        ended.set()

    monkeypatch.setattr(workers_module, "end_pool", slowly)
    workers = Workers(Planning(workers=1))
    await workers.start()
    (process,) = workers.processes()
    workers.stop()
    assert not ended.is_set()
    release.set()
    assert ended.wait(30) and not process.is_alive()
    with pytest.raises(WorkerError, match="were stopped"):
        await workers.map(abs, [1], 60)
