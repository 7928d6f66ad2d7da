"""The certificates of an OPC UA client: making its own, and trusting a server's."""

from __future__ import annotations

import os
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from connectors.credentials import read_bytes
from connectors.files.text import FileError

_CREATE = "; create it with `waterops certificate`"


def create_certificate(
    certificate_file: Path, key_file: Path, days: int, password: str | None
) -> None:
    """A self-signed application certificate, and a key that only its owner may read."""
    key = rsa.generate_private_key(public_exponent=65_537, key_size=2048)
    host = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"waterops@{host}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "waterops"),
        ]
    )
    now, public = datetime.now(UTC), key.public_key()
    builder = x509.CertificateBuilder(
        name,
        name,
        public,
        x509.random_serial_number(),
        now - timedelta(days=1),  # a PLC's clock may be behind, or on local time
        now + timedelta(days=days),
    )
    usage = x509.KeyUsage(
        digital_signature=True, content_commitment=True, key_encipherment=True,
        data_encipherment=True, key_cert_sign=True,
        key_agreement=False, crl_sign=False, encipher_only=False, decipher_only=False,
    )  # fmt: skip
    for extension in (
        x509.SubjectAlternativeName(
            [x509.UniformResourceIdentifier(f"urn:{host}:waterops"), x509.DNSName(host)]
        ),
        x509.BasicConstraints(ca=False, path_length=None),
        usage,
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectKeyIdentifier.from_public_key(public),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(public),
    ):
        builder = builder.add_extension(extension, critical=extension is usage)
    lock: serialization.KeySerializationEncryption = serialization.NoEncryption()
    if password:
        lock = serialization.BestAvailableEncryption(password.encode())
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock)
    _save(key_file, pem, 0o600)
    save_certificate(certificate_file, builder.sign(key, hashes.SHA256()))


def save_certificate(path: Path, certificate: x509.Certificate) -> None:
    """As DER, which PLCs import, unless the name asks for PEM."""
    is_pem = path.suffix.lower() == ".pem"
    form = serialization.Encoding.PEM if is_pem else serialization.Encoding.DER
    _save(path, certificate.public_bytes(form), 0o644)


def load_certificates(path: Path, mend: str = "") -> list[x509.Certificate]:
    data = read_bytes(path, mend)
    try:
        if b"-----BEGIN" in data:
            return x509.load_pem_x509_certificates(data)
        return [x509.load_der_x509_certificate(data)]
    except ValueError:
        raise FileError(f"{path}: it holds no certificate in PEM or DER form") from None


def load_identity(
    certificate_file: Path, key_file: Path, password: str | None
) -> tuple[x509.Certificate, rsa.RSAPrivateKey, str]:
    """The client's certificate, its key and its application URI. Raises FileError."""
    certificate = load_certificates(certificate_file, _CREATE)[0]
    data = read_bytes(key_file, _CREATE)
    is_pem = b"-----BEGIN" in data
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(data, password.encode() if password else None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise FileError(
            f"{key_file}: cannot read a private key from it; an encrypted key, and only that, "
            "needs key_password_env or key_password_file"
        ) from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise FileError(f"{key_file}: it is not the RSA key of {certificate_file}")
    if (uri := application_uri(certificate)) is None:
        raise FileError(f"{certificate_file}: it names no application URI, as OPC UA requires")
    return certificate, key, uri


def application_uri(certificate: x509.Certificate) -> str | None:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)


def fingerprint(certificate: x509.Certificate, sha1: bool = False) -> str:
    """SHA-256, or the SHA-1 "thumbprint" that most PLC tools show."""
    return certificate.fingerprint(hashes.SHA1() if sha1 else hashes.SHA256()).hex(":").upper()


def out_of_date(certificate: x509.Certificate) -> str | None:
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    return None


def describe(certificate: x509.Certificate) -> dict[str, str]:
    return {
        "Subject": certificate.subject.rfc4514_string(),
        "Issuer": certificate.issuer.rfc4514_string(),
        "Application": application_uri(certificate) or "none",
        "Valid until": f"{certificate.not_valid_after_utc:%Y-%m-%d}",
        "SHA-256": fingerprint(certificate),
        "SHA-1": fingerprint(certificate, sha1=True),
    }


def _save(path: Path, data: bytes, mode: int) -> None:
    """Whole or not at all, since a running service reads these files at each connection."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(mode, exist_ok=False)
        try:
            draft.write_bytes(data)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"{path}: cannot write it: {error.strerror}") from None
