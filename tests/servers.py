"""Real servers on loopback, started by the tests."""

import contextlib
import os
import shutil
import socket
import subprocess

import httpx
import pytest

from ops_service.rehearsal.demo import free_port
from tests.support import eventually


def program(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if path is None:
        say = pytest.fail if os.environ.get("WATEROPS_REQUIRE_SERVERS") else pytest.skip
        say(f"{name} is not installed")
    return path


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


def mosquitto(folder):
    port, config = free_port(), folder / "mosquitto.conf"
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
    return Server([program("mosquitto"), "-c", config], port).running()


def influxdb(folder):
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
    """)
    return Influx([program("influxd"), "-config", config], port).running()
