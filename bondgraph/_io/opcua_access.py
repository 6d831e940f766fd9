"""The address of an OPC UA server, and the means to prove who is at each end."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from bondgraph._errors import DataError, Error, listing
from bondgraph._io.extras import needs

with needs("opcua", "Monitoring an OPC UA server"):
    import asyncua
    from asyncua.crypto import security_policies, uacrypto
    from cryptography import x509
    from cryptography.hazmat.primitives import serialization

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")

_TIMEOUT = 30  # seconds, for an answer and between probes of a quiet connection
_SESSION_TIMEOUT = 120_000  # milliseconds for which a server keeps the session of a client that is gone


class Identity(NamedTuple):
    certificate: Any
    key: Any


class Access(NamedTuple):
    """With an `application`, messages are signed and encrypted, and only the `server` of that certificate is heard."""

    address: str
    user: str | Identity | None
    password: str | None
    application: Identity | None
    server: Any
    policy: str

    def __repr__(self) -> str:
        return f"<Access to {self.address}>"

    async def client(self) -> Any:
        client = asyncua.Client(self.address, timeout=_TIMEOUT, watchdog_intervall=_TIMEOUT / 2)
        client.name = client.description = "bondgraph monitor"
        client.application_uri, client.session_timeout = "urn:bondgraph:monitor", _SESSION_TIMEOUT
        if isinstance(self.user, Identity):
            client.user_certificate, client.user_private_key = self.user
        elif self.user:
            client.set_user(self.user)
            client.set_password(self.password or "")
        if self.application:
            certificate, key = self.application
            # A server refuses a client whose name is not the one in its certificate.
            client.application_uri = _uri(certificate) or client.application_uri
            der = serialization.Encoding.DER
            secret = key.private_bytes(der, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
            own, secret, server = (
                uacrypto.CertProperties(each, "der")
                for each in (certificate.public_bytes(der), secret, self.server.public_bytes(der))
            )
            policy = getattr(security_policies, f"SecurityPolicy{self.policy}")
            mode = asyncua.ua.MessageSecurityMode.SignAndEncrypt
            await client.set_security(policy, own, secret, server_certificate=server, mode=mode)
        return client


def check_address(address: str) -> str:
    if "@" in address:
        raise Error("Leave the user and the password out of the server's address. Give the user with --user.")
    try:
        parts = urlsplit(address)
        if parts.hostname and parts.port:
            return address
    except ValueError:
        pass
    raise Error(f"A server's address is opc.tcp://HOST:PORT, with a path if it has one, not '{address}'.")


def check_policy(name: str) -> str:
    for policy in POLICIES:
        if policy.lower() == name.replace("_", "").lower():
            return policy
    raise Error(f"--security-policy is {listing(POLICIES, 'or')}, not '{name}'.")


def read_secret(path: Path) -> bytes:
    try:
        return path.expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None


def read_certificate(path: Path) -> Any:
    content = read_secret(path)
    try:
        return (x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate)(content)
    except ValueError:
        raise DataError(f"{path} is not a certificate in PEM or DER form.") from None


def read_identity(certificate: Path, key: Path, passphrase: str | None, variable: str) -> Identity:
    """`variable` is where the user can put the passphrase."""
    content = read_secret(key)
    load = serialization.load_pem_private_key if b"-----BEGIN" in content else serialization.load_der_private_key
    try:
        try:
            secret = load(content, None)
        except TypeError:  # it is encrypted
            secret = load(content, passphrase.encode() if passphrase else None)
    except (TypeError, ValueError):
        raise DataError(
            f"{key} is not a private key in PEM or DER form, or needs its passphrase in {variable}."
        ) from None
    identity = Identity(read_certificate(certificate), secret)
    if identity.certificate.public_key() != secret.public_key():
        raise DataError(f"{key} is not the key of the certificate {certificate}.")
    return identity


def _uri(certificate: Any) -> str | None:
    names = (each.value for each in certificate.extensions if isinstance(each.value, x509.SubjectAlternativeName))
    return next((uri for each in names for uri in each.get_values_for_type(x509.UniformResourceIdentifier)), None)
