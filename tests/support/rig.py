"""The service and the simulated plant on a stepped clock, with sockets between them."""

import contextlib
from dataclasses import replace
from datetime import timedelta

import httpx

from ops_service.api.app import make_app
from ops_service.rehearsal.lockstep import Lockstep
from ops_service.rehearsal.site_file import write_rehearsal_site
from ops_service.site.load import load_site
from tests.support.basics import HILL, MONDAY

QUICK = "[planning]\nevaluations = 40\nworkers = 1\n"
NO_RESERVE = "outage_hours = 0"
"""For `more`, in a test that needs the hill's only pump to rest for hours."""
OPERATOR = {"by": "duty operator", "why": "a test"}


def minutes(count):
    return timedelta(minutes=count)


def rig_site(
    folder,
    network=HILL,
    more="",
    mode="automatic",
    mqtt_port=None,
    edit=lambda text: text,
    step_s=300,
):
    keys = {"dispatch": {"mode": mode}}
    if mqtt_port:
        keys["connectors"] = {"outstations": {"url": f"mqtt://127.0.0.1:{mqtt_port}"}}
    path = write_rehearsal_site(network, folder, 0, step_s, keys)
    path.write_text(edit(f"{path.read_text()}\n{QUICK}{more}\n"))
    return path


def with_keys(network, **sections):
    """A demo network with more keys in some sections of its site file."""
    keys = {name: {**network.keys.get(name, {}), **more} for name, more in sections.items()}
    return replace(network, keys={**network.keys, **keys})


@contextlib.asynccontextmanager
async def rig(folder, start=MONDAY, **options):
    loop = Lockstep(
        load_site(rig_site(folder, **options)), folder, start, options.get("step_s", 300)
    )
    transport = httpx.ASGITransport(make_app(loop.service))
    async with (
        loop.running(),
        httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1/api/v1") as api,
    ):
        await loop.react()
        yield loop, api


async def get(api, path, **query):
    answer = await api.get(path, params=query)
    assert answer.status_code == 200, answer.text
    return answer.json()


async def audited(api, event):
    return [entry for entry in await get(api, "/audit", limit=1000) if entry["event"] == event]
