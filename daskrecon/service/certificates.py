"""An authority of the cluster's own, and the certificate that its members show each other."""

import datetime
import os
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from daskrecon.cluster.connection import AUTHORITY, CERTIFICATE, KEY
from daskrecon.errors import InputError

_USES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment"),
    *("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _signed(key: Any, authority: Any, days: int) -> bytes:
    is_authority, now = key is authority, datetime.datetime.now(datetime.UTC)
    use = "key_cert_sign" if is_authority else "digital_signature"
    builder = (
        x509.CertificateBuilder()
        .subject_name(_name("daskrecon authority" if is_authority else "daskrecon member"))
        .issuer_name(_name("daskrecon authority"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))  # for clocks that lag
        .not_valid_after(now + datetime.timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=None), critical=True)
        .add_extension(x509.KeyUsage(**{name: name == use for name in _USES}), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()),
            critical=False,
        )
    )
    if not is_authority:
        sides = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = builder.add_extension(x509.ExtendedKeyUsage(sides), critical=False)
    return builder.sign(authority, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def make_certificates(folder: Path, days: int) -> None:
    """The authority's key is thrown away, so nobody can sign another certificate."""
    if not 1 <= days <= 36500:
        raise InputError(f"--days should be from 1 to 36500, but is {days}")
    if folder.is_file() or any(os.path.lexists(folder / n) for n in (AUTHORITY, CERTIFICATE, KEY)):
        raise InputError(f"{folder} is in use, and certificates are never replaced; choose another")
    authority, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for name, content, mode in (
        (AUTHORITY, _signed(authority, authority, days), 0o644),
        (CERTIFICATE, _signed(key, authority, days), 0o644),
        (KEY, secret, 0o600),
    ):
        with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
