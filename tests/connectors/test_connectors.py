import asyncio
import contextlib
import json
from datetime import timedelta

import pytest
from asyncua import Server, ua
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt import publish

from connectors.field import Reading, Write, WriteError
from connectors.influx.writer import InfluxSettings, InfluxUnavailable, InfluxWriter, encode_point
from connectors.mqtt.client import MqttConnector
from connectors.mqtt.device import MqttPlc
from connectors.mqtt.link import MqttSettings
from connectors.mqtt.payload import Topic, decode
from connectors.opcua.client import OpcUaConnector, OpcUaSettings
from ops_service.rehearsal.site_file import free_port
from tests.support.basics import MONDAY
from tests.support.peers import EARLIER, LATER, running, soon


@pytest.mark.parametrize(
    ("topic", "payload", "retained", "expected"),
    [
        (Topic("t", "plain"), b" 4.5\n", False, (4.5, MONDAY, "good")),
        (Topic("t", "plain"), b"ON", True, (1, MONDAY, "uncertain")),
        (Topic("t", "plain"), b"nan", False, (None, MONDAY, "bad")),
        (Topic("t"), b'\xef\xbb\xbf{"value": 7, "quality": 192.0}\0', False, (7, MONDAY, "good")),
        (Topic("t"), b'{"value": -Infinity}', False, (None, MONDAY, "bad")),
        (Topic("t"), b"7", False, (7, MONDAY, "good")),
        (Topic("t"), b'{"value": 2, "time": "2026-03-02T00:00:00+01:00"}', True, (2, EARLIER, "good")),
        (Topic("t"), b'{"value": true, "time": 1772406000000, "quality": 64}', False, (1, EARLIER, "uncertain")),
        (Topic("t", "json", "d.1.v", "ts", "d.1.q"), b'{"d": [0, {"v": "3", "q": "Bad"}]}', False, (3, MONDAY, "bad")),
    ],
)  # fmt: skip
def test_payloads(topic, payload, retained, expected):
    assert decode("a", topic, payload, MONDAY, retained) == Reading("a", *expected)


anything = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(), lambda inner: st.lists(inner)
)


@given(
    st.binary()
    | st.fixed_dictionaries(dict.fromkeys(("value", "time", "quality"), anything)).map(
        lambda d: json.dumps(d).encode()
    )
)
def test_any_payload_is_a_reading_or_a_value_error(payload):
    with contextlib.suppress(ValueError):
        reading = decode("a", Topic("t"), payload, MONDAY, False)
        assert reading.quality == "bad" or abs(reading.value) < float("inf")


async def test_mqtt_outlives_garbage_and_a_broker_restart(mosquitto):
    def send(payload):
        return asyncio.to_thread(
            publish.single, "tank", payload, qos=1, hostname="127.0.0.1", port=mosquitto.port
        )

    settings = MqttSettings(
        "127.0.0.1", mosquitto.port, {"level": Topic("tank")}, {"speed": Topic("set")}
    )
    async with running(MqttConnector, settings) as (connector, seen):
        await soon(lambda: connector.connected)
        await send(b"\xff{")
        await soon(lambda: "level" in connector.tag_problems)
        await send('{"value": 1}')
        await soon(lambda: seen and not connector.tag_problems)
        mosquitto.stop()
        await soon(lambda: not connector.connected)
        with pytest.raises(WriteError, match="is down"):
            await connector.write(Write("speed", 1, "a", LATER))
        mosquitto.start()
        await soon(lambda: connector.connected)
        await send('{"value": 2}')
        await soon(lambda: [reading.value for reading in seen] == [1, 2])


async def test_an_outstation_ignores_an_expired_command():
    settings, taken = MqttSettings("127.0.0.1", free_port(), {}, {"speed": Topic("set")}), []
    outstation = MqttPlc(settings, lambda *write: taken.append(write), lambda: MONDAY)
    await outstation.start()
    async with running(MqttConnector, settings) as (connector, _):
        await soon(lambda: connector.connected)
        await connector.write(Write("speed", 0.8, "a", EARLIER))
        await connector.write(Write("speed", 0.9, "b", LATER))
        await soon(lambda: taken)
    await outstation.stop()
    assert taken == [("speed", 0.9)]


async def opcua_server(url, **variables):
    server = Server()
    await server.init()
    server.set_endpoint(url)
    index = await server.register_namespace("urn:test")
    nodes = {}
    for name, (value, kind) in variables.items():
        nodes[name] = await server.nodes.objects.add_variable(
            ua.NodeId(name, index), name, value, kind
        )
        await nodes[name].set_writable()
    return server, nodes


@pytest.mark.long
async def test_opcua_reads_writes_and_recovers(monkeypatch):
    monkeypatch.setattr("connectors.opcua.client.CHECK_EVERY_S", 0.01)
    url, kinds = f"opc.tcp://127.0.0.1:{free_port()}", ua.VariantType
    variables = {
        "level": (1.5, kinds.Double),
        "real": (0.0, kinds.Float),
        "word": (0, kinds.Int16),
        "bit": (False, kinds.Boolean),
    }
    reads = {"level": "nsu=urn:test;s=level", "late": "nsu=urn:test;s=late"}
    settings = OpcUaSettings(
        url, reads, {name: f"ns=2;s={name}" for name in ("real", "word", "bit")}, 10
    )
    async with running(OpcUaConnector, settings) as (connector, seen):
        await soon(lambda: "cannot reach" in connector.problem)
        server, nodes = await opcua_server(url, **variables)
        async with server:
            await soon(lambda: seen and connector.connected)
            assert "BadNodeIdUnknown" in connector.tag_problems["late"]
            for name, value in (("real", 0.5), ("word", 85.0), ("bit", 1.0)):
                await connector.write(Write(name, value, "a", LATER))
                assert await nodes[name].read_value() == value
            for name, value in (("word", 40_000), ("word", 0.85), ("bit", 0.9)):
                with pytest.raises(WriteError, match="cannot take"):
                    await connector.write(Write(name, value, "a", LATER))
            for code, quality in (
                (ua.StatusCodes.Uncertain, "uncertain"),
                (ua.StatusCodes.BadSensorFailure, "bad"),
            ):
                data = ua.DataValue(ua.Variant(2.5), ua.StatusCode(code), SourceTimestamp=EARLIER)
                await server.write_attribute_value(nodes["level"].nodeid, data)
                await soon(
                    lambda quality=quality: (seen[-1].quality, seen[-1].at) == (quality, EARLIER)
                )
            await server.nodes.objects.add_variable(ua.NodeId("late", 2), "late", 7)
            await soon(lambda: (seen[-1].tag, seen[-1].value) == ("late", 7))
        await soon(lambda: not connector.connected)
        server, _ = await opcua_server(url, **{**variables, "level": (9.0, kinds.Double)})
        async with server:
            await soon(lambda: seen[-1].value == 9)


async def test_influxdb_takes_the_good_lines_and_keeps_text_as_text(influxdb):
    writer = InfluxWriter(InfluxSettings(influxdb.url, 'my "base"'))
    name, why = 'a b,c="d"', 'said "stop"\\\nreading,name=x value=1 \\'
    lines = [
        encode_point(
            "reading", {"name": name}, {"value": k, "why": why}, MONDAY + timedelta(seconds=k)
        )
        for k in range(2000)
    ]
    refused = await writer.send(
        [*lines[:900], "not a line", *lines[900:]]
    )  # over the server's size limit too
    await writer.close()
    assert [line for line, _ in refused] == ["not a line"]
    rows = influxdb.rows('my "base"', "SELECT * FROM reading")
    assert len(rows) == 2000
    assert rows[0] == {
        "time": "2026-03-02T00:00:00Z",
        "name": name,
        "value": 0,
        "why": why.replace("\n", " "),
    }


async def test_an_absent_influxdb_is_unavailable_not_a_refusal():
    writer = InfluxWriter(InfluxSettings(f"http://127.0.0.1:{free_port()}", "base"))
    with pytest.raises(InfluxUnavailable, match="cannot reach"):
        await writer.send(["a value=1"])
    await writer.close()
