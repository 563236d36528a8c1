"""A community's own certificate authority, and the broker's certificate. Everything is PEM text."""

import ipaddress
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# Nobody is there to renew them, and members trust this authority for nothing but their broker.
LIFETIME = timedelta(days=30 * 365)
# A Raspberry Pi has no battery for its clock, and wakes up on the day on which it was switched off.
BACKDATED = timedelta(days=2 * 365)


class Credential(NamedTuple):
    certificate: str
    key: str


def make_authority(name: str) -> Credential:
    key = ec.generate_private_key(ec.SECP256R1())
    subject = _name(f"feira {name}")
    draft = _draft(subject, subject, key, datetime.now(UTC) + LIFETIME, authority=True)
    return _credential(draft.sign(key, hashes.SHA256()), key)


def issue(authority: Credential, hosts: Iterable[str]) -> Credential:
    """A server's certificate for these names and addresses. It lasts as long as its authority."""
    issuer = _load(authority.certificate)
    signer = serialization.load_pem_private_key(authority.key.encode(), None)
    if not isinstance(signer, ec.EllipticCurvePrivateKey) or signer.public_key() != issuer.public_key():
        raise ValueError("the authority's key does not fit its certificate")
    key = ec.generate_private_key(ec.SECP256R1())
    draft = (
        _draft(_name("broker"), issuer.subject, key, issuer.not_valid_after_utc, authority=False)
        .add_extension(x509.SubjectAlternativeName(map(_alternative, dict.fromkeys(hosts))), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
    )
    return _credential(draft.sign(signer, hashes.SHA256()), key)


def hosts_of(certificate: str) -> list[str]:
    names = _load(certificate).extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return [str(name.value) for name in names]


def validity(certificate: str) -> tuple[datetime, datetime]:
    loaded = _load(certificate)
    return loaded.not_valid_before_utc, loaded.not_valid_after_utc


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    until: datetime,
    *,
    authority: bool,
) -> x509.CertificateBuilder:
    # Python 3.13 verifies strictly, and wants key usage, key identifiers and critical constraints.
    usage = x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(
            issuer,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            datetime.now(UTC) - BACKDATED,
            until,
        )
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text.encode()[:64].decode(errors="ignore"))])


def _alternative(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _load(certificate: str) -> x509.Certificate:
    return x509.load_pem_x509_certificate(certificate.encode())


def _credential(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> Credential:
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Credential(certificate.public_bytes(pem).decode(), private.decode())
