import contextlib
import re
import ssl
import subprocess

import httpx
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings

from ops_service.store import accounts
from tests.support.basics import COMMAND, MONDAY, eventually, started, waterops
from tests.support.rig import OPERATOR, audited, get, rig, rig_site

PASSWORD = "correct horse battery"
ROLES = ("viewer", "operator", "administrator")
PUBLIC = {"/session", "/health"}


def add_accounts(folder):
    password_hash = accounts.hash_password(PASSWORD)
    with accounts.editing(folder) as known:
        for role in ROLES:
            known.users[f"duty {role}"] = accounts.User(role=role, password_hash=password_hash)
            known.tokens[role] = accounts.Token(
                role=role, digest=accounts.digest(role), created=MONDAY
            )
        known.tokens["old"] = accounts.Token(
            role="operator",
            digest=accounts.digest("old"),
            created=MONDAY,
            expires=MONDAY.replace(year=2020),
        )


def bearer(token):
    return {"authorization": f"Bearer {token}"}


async def test_every_route_checks_the_role(tmp_path):
    async with rig(tmp_path) as (_, api):
        paths = (await get(api, "/openapi.json"))["paths"]
        add_accounts(tmp_path)
        walked = 0
        for path, methods in paths.items():
            route = re.sub(r"\{\w+\}", "99", path.removeprefix("/api/v1"))
            for method in methods if route not in PUBLIC else ():
                least = 2 if route.startswith("/accounts") else int(method != "get")
                for headers in (
                    {},
                    bearer("wrong"),
                    bearer("old"),
                    {"cookie": "waterops_session=x"},
                ):
                    assert (await api.request(method, route, headers=headers)).status_code == 401, (
                        route
                    )
                for rank, role in enumerate(ROLES if route != "/events" else ()):
                    answer = await api.request(method, route, headers=bearer(role))
                    assert ("needs the role" in answer.text) == (rank < least), (
                        method,
                        route,
                        role,
                    )
                walked += 1
        assert walked > 50


@pytest.mark.long
async def test_signing_in_names_the_person_and_is_rate_limited(tmp_path):
    add_accounts(tmp_path)
    right = {"name": "duty operator", "password": PASSWORD}
    async with rig(tmp_path) as (_, api):
        answer = await api.post("/session", json=right)
        assert re.search("HttpOnly.*SameSite=strict", answer.headers["set-cookie"])
        await api.put("/mode", json={"mode": "approve", "by": "somebody else"})
        await api.put(
            "/mode", json={"mode": "advisory", "by": "night shift"}, headers=bearer("operator")
        )
        assert [entry["by"] for entry in await audited(api, "mode")] == [
            "operator for night shift",
            "duty operator",
        ]
        for headers in (
            {"origin": "http://elsewhere.example"},
            {"sec-fetch-site": "cross-site"},
            {"host": "elsewhere.example"},
        ):
            assert (
                await api.put("/mode", json={"mode": "automatic"}, headers=headers)
            ).status_code == 403
        await api.post("/incidents", json={"trigger": "burst"})
        assert (
            "only a person"
            in (
                await api.put(
                    "/incidents/1/stage", json={"stage": "closed"}, headers=bearer("administrator")
                )
            ).text
        )

        wrong = {"name": "duty viewer", "password": "a guess"}
        assert [(await api.post("/session", json=wrong)).status_code for _ in range(6)] == [
            401
        ] * 5 + [429]
        assert (await api.post("/session", json=wrong | {"password": PASSWORD})).headers[
            "retry-after"
        ]
        assert (
            PASSWORD
            not in (tmp_path / accounts.FILE_NAME).read_text() + (await api.get("/audit")).text
        )
        cookies = api.cookies
    async with rig(tmp_path) as (_, api):
        api.cookies = cookies
        assert (await get(api, "/session"))["caller"]["name"] == "duty operator"
        with accounts.editing(tmp_path) as known:
            known.users["duty operator"].password_hash = accounts.hash_password("another password")
        assert (await api.get("/state")).status_code == 401
        (tmp_path / accounts.FILE_NAME).unlink()
        assert (await api.get("/state")).status_code == 401


@pytest.mark.long
def test_accounts_from_the_command_line_over_tls(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "cert.pem"
    making = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        ["openssl", *making.split(), "-keyout", key, "-out", certificate],
        check=True,
        capture_output=True,
    )
    site = rig_site(tmp_path, more='[api]\ncertificate = "cert.pem"\nprivate_key = "key.pem"')

    def add(name, password):
        return subprocess.run(
            [*COMMAND, "users", "add", site, name, "--role", "operator"],
            input=password,
            text=True,
            capture_output=True,
        )

    assert "10 to 1000" in add("duty operator", "short").stderr
    assert add("duty operator", PASSWORD + "\n").returncode == 0
    token = waterops("tokens", "create", site, "dispatch", "--role", "viewer").stdout.strip()
    assert token not in (tmp_path / accounts.FILE_NAME).read_text()
    with started("serve", site, "--port", 0) as (_, address), client(address, certificate) as api:
        assert address.startswith("https://")
        assert (
            "Secure"
            in api.post("/session", json={"name": "duty operator", "password": PASSWORD}).headers[
                "set-cookie"
            ]
        )
        with api.stream("GET", "/events", headers=bearer(token)) as events:
            waterops("tokens", "revoke", site, "dispatch")
            assert "event: state" in events.read().decode()  # it ends
        assert api.get("/state", headers=bearer(token)).status_code == 401


def client(address, certificate=None):
    trusted = ssl.create_default_context(cafile=certificate)
    return httpx.Client(base_url=f"{address}api/v1", trust_env=False, timeout=60, verify=trusted)


@pytest.mark.long
def test_no_generated_request_causes_a_server_error(tmp_path):
    arguments = (
        "demo",
        "--port",
        0,
        "--scenario",
        "shortage",
        "--speed",
        1,
        "--data-dir",
        tmp_path,
    )
    with started(*arguments) as (_, address), client(address) as api:
        eventually(lambda: api.get("/ready").is_success)
        api.post("/incidents", json={"evidence": [{"node": "east0"}], **OPERATOR})
        schema = schemathesis.openapi.from_dict(api.get("/openapi.json").json())
        operations = [
            each.ok() for each in schema.get_all_operations() if each.ok().path != "/api/v1/events"
        ]
        assert len(operations) > 50
        for operation in operations:
            is_slow = operation.path.endswith(("what-ifs", "shutdowns", "fronts", "session"))

            @settings(
                max_examples=2 if is_slow else 8,
                phases=[Phase.generate],
                suppress_health_check=list(HealthCheck),
            )
            @given(operation.as_strategy())
            def call(case):
                with contextlib.suppress(UnicodeError):
                    answer = case.call(base_url=address, timeout=120, proxies={"http": ""})
                    assert answer.status_code < 500, (case.as_curl_command(), answer.text)

            call()
        assert api.get("/health").json()["ok"]


@pytest.mark.parametrize(
    ("host", "more"), [("0.0.0.0", ""), ("127.0.0.1", '[api]\nhosts = ["water.example"]')]
)
@pytest.mark.long
def test_serving_beyond_loopback_needs_an_account(tmp_path, host, more):
    assert (
        "waterops users add"
        in waterops("serve", rig_site(tmp_path, more=more), "--host", host, status=2).stderr
    )
