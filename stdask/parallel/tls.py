"""A key for one job, without which nobody can connect to its scheduler or workers."""

from datetime import UTC, datetime
from typing import Any

# The key ends with its job, so it needs no dates, and the nodes' clocks may differ by any amount.
# The end date is the one that RFC 5280, section 4.1.2.5, reserves for "no expiration".
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def tls_configuration() -> dict[str, Any]:
    """Dask's settings for TLS with a new key, which all roles share."""
    key, certificate = _self_signed()
    settings = {"require-encryption": True, "tls.ca-file": certificate}
    for role in ("scheduler", "worker", "client"):
        settings |= {f"tls.{role}.cert": certificate, f"tls.{role}.key": key}
    return {f"distributed.comm.{name}": value for name, value in settings.items()}


def _self_signed() -> tuple[str, str]:
    """A private key and its certificate, as PEM. Dask's own fail where a node's clock is behind."""
    from cryptography import x509
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "stdask")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(_VALID_UNTIL)
        .sign(key, SHA256())
    )
    return (
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode(),
        certificate.public_bytes(Encoding.PEM).decode(),
    )
