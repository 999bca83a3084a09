"""Creates a site's certificate authority (CA), and TLS certificates for the broker, collector and gateways.

Each certificate is stored as `NAME.pem` with its private key as `NAME.key`, all in one folder.
"""

import ipaddress
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from msgspec import Struct

from buffer.data_folder import write_atomically
from config.consistency import GATEWAY_ID
from config.errors import InputError

_CA = "ca"
_BROKER = "broker"
_COLLECTOR = "n2ogw-central"
_CA_DAYS = 30 * 365
_BACKDATED_DAYS = 365  # a Raspberry Pi without a clock battery starts with an old date
_HOST_NAME_PATTERN = r"(?=.{1,253}\Z)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*"

_CertificateAndKey = tuple[x509.Certificate, ec.EllipticCurvePrivateKey]


class IssuedCertificate(Struct):
    """One certificate that was made or kept. `certificate` and `key` are the paths of its files."""

    name: str
    state: Literal["made", "kept"]
    certificate: str
    key: str
    valid_until: str


def issue_certificates(
    folder: Path, broker_hosts: Sequence[str], gateways: Sequence[str], days: int, renew: bool
) -> list[IssuedCertificate]:
    """Create the certificates that `folder` lacks, valid for `days` but not beyond the CA's expiry.

    With `renew`, the named certificates are replaced even if they exist. The CA is never replaced.
    """
    wanted = _wanted_certificates(broker_hosts, gateways)
    pairs = _certificates_to_keep(folder, wanted, renew)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    issued = []
    for name, hosts in wanted.items():
        state: Literal["made", "kept"] = "kept"
        if name not in pairs:
            state = "made"
            valid_days = _CA_DAYS if name == _CA else days
            pairs[name] = _make(name, hosts, pairs.get(_CA), valid_days)
            _write(folder, name, pairs[name])
        certificate, _ = pairs[name]
        valid_until = f"{certificate.not_valid_after_utc:%Y-%m-%d}"
        issued.append(
            IssuedCertificate(
                name, state, str(folder / f"{name}.pem"), str(folder / f"{name}.key"), valid_until
            )
        )
    return issued


def _wanted_certificates(
    broker_hosts: Sequence[str], gateways: Sequence[str]
) -> dict[str, list[x509.GeneralName]]:
    """Return each certificate's name and host names. The CA comes first, because it signs the others."""
    wanted: dict[str, list[x509.GeneralName]] = {_CA: []}
    if broker_hosts:
        wanted |= {_BROKER: [_host_name(host) for host in broker_hosts], _COLLECTOR: []}
    for gateway in gateways:
        if not GATEWAY_ID.fullmatch(gateway) or gateway.lower() in (_CA, _BROKER, _COLLECTOR):
            raise InputError(
                f"--gateway: {gateway!r} cannot be a gateway's id; use up to 64 letters, digits, - and _, "
                f'and not "{_CA}", "{_BROKER}" or "{_COLLECTOR}"'
            )
        wanted[gateway] = []
    return wanted


def _certificates_to_keep(
    folder: Path, wanted: dict[str, list[x509.GeneralName]], renew: bool
) -> dict[str, _CertificateAndKey]:
    """Read the existing certificates that will not be replaced. Raise `InputError` if they cannot be used."""
    if not (folder / f"{_CA}.pem").exists() and (other := next(folder.glob("*.pem"), None)):
        raise InputError(f"{folder}: holds {other.name} but no ca.pem; put the CA back, or use a new folder")
    pairs = {
        name: _read(folder, name)
        for name in wanted
        if (folder / f"{name}.pem").exists() and (name == _CA or not renew)
    }
    if _BROKER in pairs and not set(wanted[_BROKER]) <= set(_hosts_of(pairs[_BROKER][0])):
        raise InputError(f"{folder / _BROKER}.pem: is for other hosts; name them all, and add --renew")
    return pairs


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(_HOST_NAME_PATTERN, host.lower()):
            raise InputError(
                f"--broker: {host!r} is not a host name or address; give it without a port"
            ) from None
        return x509.DNSName(host.lower())


def _hosts_of(certificate: x509.Certificate) -> list[x509.GeneralName]:
    hosts: list[x509.GeneralName] = []
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            hosts.extend(extension.value)
    return hosts


def _make(
    name: str, hosts: list[x509.GeneralName], authority: _CertificateAndKey | None, days: int
) -> _CertificateAndKey:
    """Create a key and a certificate signed by `authority`. Without `authority`, create the self-signed CA.

    The certificate has every extension that strict X.509 verification requires.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.now(UTC)
    is_ca = authority is None
    common_name = f"n2ogw CA {now:%Y-%m-%d}" if is_ca else name
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])
    valid_from = now - timedelta(_BACKDATED_DAYS)
    valid_until = now + timedelta(days)
    if authority:
        ca_certificate, signer = authority
        issuer = ca_certificate.subject
        valid_until = min(valid_until, ca_certificate.not_valid_after_utc)
    else:
        signer = key
        issuer = subject
    path_length = 0 if is_ca else None  # the CA cannot issue certificates to further CAs
    key_usage = x509.KeyUsage(
        digital_signature=not is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), valid_from, valid_until
        )
        .add_extension(x509.BasicConstraints(is_ca, path_length), critical=True)
        .add_extension(key_usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
    )
    if hosts:
        builder = builder.add_extension(x509.SubjectAlternativeName(hosts), critical=False)
    if authority:  # only the broker may act as a server, so a stolen gateway cannot pose as the broker
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = builder.add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
    return builder.sign(signer, hashes.SHA256()), key


def _write(folder: Path, name: str, pair: _CertificateAndKey) -> None:
    """Write the key first, so that both files exist whenever the certificate's file does."""
    certificate, key = pair
    pem = serialization.Encoding.PEM
    key_bytes = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_atomically(folder / f"{name}.key", key_bytes, 0o600)
    write_atomically(folder / f"{name}.pem", certificate.public_bytes(pem))


def _read(folder: Path, name: str) -> _CertificateAndKey:
    """Read a certificate and its key. Raise `InputError` unless both exist and belong together."""
    advice = "put the CA's two files back" if name == _CA else "add --renew"
    try:
        certificate = x509.load_pem_x509_certificate((folder / f"{name}.pem").read_bytes())
        key = serialization.load_pem_private_key((folder / f"{name}.key").read_bytes(), password=None)
    except (FileNotFoundError, ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(
            f"{folder}: {name}.pem and {name}.key are not a pair that this command made; {advice}"
        )
    return certificate, key
