"""Certificates, keys and passwords: loading them, and keeping the secret ones out of messages."""

from __future__ import annotations

import ssl
from dataclasses import dataclass, field
from pathlib import Path

from connectors.files.text import FileError


def conceal(text: str, secret: str | None) -> str:
    """For text from a server or a library, which may quote what it was given."""
    return text.replace(secret, "***") if secret else text


def read_bytes(path: Path, mend: str = "") -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}{mend}") from None


@dataclass(frozen=True)
class Tls:
    """The server's certificate and name are always checked."""

    ca_file: Path | None = None
    """None trusts the system's authorities."""
    certificate_file: Path | None = None
    key_file: Path | None = None
    """None where the certificate's file holds the key too."""
    key_password: str | None = field(default=None, repr=False)

    def context(self) -> ssl.SSLContext:
        """Reads the files anew. Raises FileError."""
        for path in filter(None, (self.ca_file, self.certificate_file, self.key_file)):
            read_bytes(path)  # the library's error would not say which
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise FileError(f"{self.ca_file}: it holds no certificate in PEM form") from None
        if self.certificate_file is not None:
            try:
                # Without a password the library would ask for one at the terminal.
                context.load_cert_chain(
                    self.certificate_file, self.key_file, self.key_password or ""
                )
            except (ssl.SSLError, ValueError):
                raise FileError(
                    f"{self.certificate_file}: cannot use it with the key in "
                    f"{self.key_file or 'the same file'}; they must be a pair, in PEM form, "
                    "and an encrypted key needs key_password_env or key_password_file"
                ) from None
        return context
