"""Opens a session with an OPC UA server, as securely as the settings ask and never less."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from connectors.field import TIMEOUT_S, discard_unsent
from connectors.opcua import certificates

MAX_MESSAGE_BYTES = 16 * 2**20
SESSION_S = 30
"""A server frees a lost session after this long. PLCs have few to give."""

POLICIES = {
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
}
"""The strongest first. Basic256 and Basic128Rsa15 rest on SHA-1, and are deprecated."""

_MODES = {
    ua.MessageSecurityMode.None_: "none",
    ua.MessageSecurityMode.Sign: "sign",
    ua.MessageSecurityMode.SignAndEncrypt: "encrypt",
}


@dataclass(frozen=True)
class Security:
    mode: Literal["sign", "encrypt"]
    certificate_file: Path
    key_file: Path
    server_certificate_file: Path
    """The only certificates that the server may show."""
    policy: str | None = None
    """None takes the strongest that the server offers."""
    key_password: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class OpcUaSettings:
    url: str
    reads: Mapping[str, str]
    """Tag to node address."""
    writes: Mapping[str, str] = field(default_factory=dict)
    publish_ms: float = 500
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    security: Security | None = None


@contextlib.asynccontextmanager
async def open_session(settings: OpcUaSettings) -> AsyncIterator[Client]:
    """Raises ConnectionError with the cause and the mend, or FileError."""
    endpoint = await find_endpoint(settings.url, settings.security)
    client = _new_client(settings.url)
    if settings.security is not None:
        _secure(client, settings.security, endpoint)
    _log_in(client, settings, endpoint)
    transport = None
    try:
        with _explained(settings.url, settings.security):
            await client.connect()
        transport = client.uaclient.protocol.transport
        yield client
    finally:
        try:
            with contextlib.suppress(Exception):
                async with asyncio.timeout(1):
                    await client.disconnect()
        finally:
            client.disconnect_socket()
            if transport is not None:  # the library leaves open a link that it gave up on
                cut(transport)


def cut(transport: Any) -> None:
    discard_unsent(transport.get_extra_info("socket"))
    transport.abort()


async def find_endpoint(url: str, security: Security | None) -> ua.EndpointDescription:
    """Asks without a login. Nothing in the answer is believed until the server proves its key."""
    with _explained(url, None):
        endpoints = await _new_client(url).connect_and_get_server_endpoints()
    offered = {
        (_MODES.get(each.SecurityMode), (each.SecurityPolicyUri or "").rpartition("#")[2]): each
        for each in endpoints
        if (each.EndpointUrl or "").startswith("opc.tcp")
    }
    wanted = [("none", "None")]
    if security is not None:
        wanted = [(security.mode, name) for name in POLICIES if security.policy in (None, name)]
    for choice in wanted:
        if choice in offered:
            return offered[choice]
    choices = sorted(f"{mode} with {policy}".removesuffix(" with None") for mode, policy in offered)
    raise ConnectionError(
        f"{url} does not offer the security that the site asks for; "
        f"it offers {', '.join(choices) or 'nothing'}"
    )


def server_certificate(endpoint: ua.EndpointDescription) -> x509.Certificate:
    with contextlib.suppress(ValueError, IndexError):
        certificate: x509.Certificate | None = uacrypto.x509_from_der(endpoint.ServerCertificate)
        if certificate is not None:
            return certificate
    raise ConnectionError("the server shows no certificate that can be read")


def _new_client(url: str) -> Client:
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # at DEBUG it would log passwords
    # The library's own reconnection can report a live link that carries no data. Its watchdog's
    # interval is also how long it waits for an answer, and by default too short for a busy PLC.
    client = Client(url, timeout=TIMEOUT_S, watchdog_intervall=TIMEOUT_S)
    client.name = client.description = "waterops"
    client.application_uri = client.product_uri = "urn:waterops"
    client.session_timeout, client.max_messagesize = 1000 * SESSION_S, MAX_MESSAGE_BYTES
    return client


def _secure(client: Client, security: Security, endpoint: ua.EndpointDescription) -> None:
    """Reads the files each time, so that trusting or renewing needs no restart."""
    own, key, client.application_uri = certificates.load_identity(
        security.certificate_file, security.key_file, security.key_password
    )
    if fault := certificates.out_of_date(own):
        raise ConnectionError(
            f"{security.certificate_file} {fault}; renew it with `waterops certificate --force`"
        )
    shown, file = server_certificate(endpoint), security.server_certificate_file
    if not file.exists() or shown not in certificates.load_certificates(file):
        raise ConnectionError(
            f"the server's certificate is not trusted{': it has changed' if file.exists() else ''}"
            f" (SHA-256 {certificates.fingerprint(shown)}); "
            "compare it with the server's own, then run `waterops trust`"
        )
    if fault := certificates.out_of_date(shown):
        raise ConnectionError(f"the server's certificate {fault}; renew it and trust the new one")
    policy = POLICIES[endpoint.SecurityPolicyUri.rpartition("#")[2]]
    client.security_policy = policy(shown, own, key, endpoint.SecurityMode)
    client.uaclient.set_security(client.security_policy)


def _log_in(client: Client, settings: OpcUaSettings, endpoint: ua.EndpointDescription) -> None:
    kinds = {token.TokenType for token in endpoint.UserIdentityTokens or ()}
    if settings.username is None:
        if ua.UserTokenType.UserName in kinds and ua.UserTokenType.Anonymous not in kinds:
            raise ConnectionError("the server wants a login; set username and a password")
        return
    if ua.UserTokenType.UserName not in kinds:
        raise ConnectionError("the server takes no user names here; remove username")
    client.set_user(settings.username)
    client.set_password(settings.password or "")


@contextlib.contextmanager
def _explained(url: str, security: Security | None) -> Iterator[None]:
    distrust = security and f"; does it trust {security.certificate_file}?"
    try:
        yield
    except ua.UaStatusCodeError as error:
        name, mend = ua.StatusCode(error.code).name, ""
        if name.startswith(("BadUser", "BadIdentity")):
            mend = "; check the username and password"
        elif name.startswith(("BadCertificate", "BadSecur")):
            mend = distrust or ""
        raise ConnectionError(f"the server refused the session: {name}{mend}") from None
    except OSError as error:
        cause = str(error) or "no answer"
        if distrust:  # it answered a moment ago, and many servers refuse by hanging up
            raise ConnectionError(f"the server broke off ({cause}){distrust}") from None
        raise ConnectionError(f"cannot reach {url}: {cause}") from None
    except Exception as error:  # the library meets a refused channel with a failed assertion
        cause = f": {error}" if str(error) else ""
        raise ConnectionError(f"{url} gave no session{cause}{distrust or ''}") from None
