"""Real servers on loopback, started by the tests."""

import contextlib
import json
import os
import shutil
import socket
import subprocess

import httpx
import pytest

from ops_service.rehearsal.site_file import free_port
from tests.support.basics import ROOT, eventually

PEERS = ROOT / "tests" / "peers"


def program(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if path is None:
        missing(f"{name} is not installed")
    return path


def missing(why):
    (pytest.fail if os.environ.get("WATEROPS_REQUIRE_SERVERS") else pytest.skip)(why)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server:
    def __init__(self, command, port):
        self.command, self.port = command, port

    def start(self):
        self.process = subprocess.Popen(
            self.command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        eventually(lambda: is_listening(self.port))

    def stop(self):
        self.process.kill()
        self.process.wait()

    @contextlib.contextmanager
    def running(self):
        self.start()
        try:
            yield self
        finally:
            self.stop()


class Influx(Server):
    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def rows(self, database, query):
        answer = httpx.get(
            f"{self.url}/query", params={"db": database, "q": query}, trust_env=False
        )
        series = answer.json()["results"][0].get("series", [])
        return [dict(zip(s["columns"], row, strict=True)) for s in series for row in s["values"]]


def mosquitto(folder, more="allow_anonymous true"):
    port, config = free_port(), folder / "mosquitto.conf"
    # Started by root, it would otherwise become a user that cannot read the tests' folder.
    config.write_text(f"user root\nlistener {port} 127.0.0.1\nset_tcp_nodelay true\n{more}\n")
    return Server([program("mosquitto"), "-c", config], port).running()


def influxdb(folder, more=""):
    port, config = free_port(), folder / "influxdb.conf"
    config.write_text(f"""
        reporting-enabled = false
        bind-address = "127.0.0.1:{free_port()}"
        [meta]
        dir = "{folder}/meta"
        [data]
        dir = "{folder}/data"
        wal-dir = "{folder}/wal"
        [monitor]
        store-enabled = false
        [http]
        bind-address = "127.0.0.1:{port}"
        max-body-size = 100000
        {more}
    """)
    return Influx([program("influxd"), "-config", config], port).running()


def victoria_metrics(folder):
    port = free_port()
    command = [
        program("victoria-metrics"),
        f"-httpListenAddr=127.0.0.1:{port}",
        f"-storageDataPath={folder}/data",
        "-memory.allowedBytes=64MB",
    ]
    return Influx(command, port).running()


class Peer:
    """A script in tests/peers, which answers each line of JSON with one."""

    def __init__(self, process):
        self.process = process

    def ask(self, verb, *arguments):
        self.process.stdin.write(json.dumps([verb, *arguments]) + "\n")
        self.process.stdin.flush()
        for line in self.process.stdout:
            if line.startswith("answer "):  # the libraries log here too
                return json.loads(line.removeprefix("answer "))
        raise AssertionError(f"the peer ended at {verb}")


def npm_package(name):
    if not (folder := PEERS / "node_modules" / name).is_dir():
        missing(f"{name} is not installed; run `make peers`")
    return folder


@contextlib.contextmanager
def peer(script, package):
    node = program("node")
    npm_package(package)
    pipe = subprocess.PIPE
    with subprocess.Popen([node, PEERS / script], stdin=pipe, stdout=pipe, text=True) as process:
        try:
            yield Peer(process)
        finally:
            process.kill()
