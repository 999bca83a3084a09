"""A site's own CA, and the certificates that it issues to the broker, the collector and the gateways."""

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

_CA, _BROKER, _COLLECTOR = "ca", "broker", "n2ogw-central"
_CA_DAYS = 30 * 365
_BACKDATED_DAYS = 365  # a Pi with no battery starts in the past
_HOST = r"(?=.{1,253}\Z)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*"

_Pair = tuple[x509.Certificate, ec.EllipticCurvePrivateKey]


class Issued(Struct):
    name: str
    state: Literal["made", "kept"]
    certificate: str
    key: str
    valid_until: str


def issue_certificates(
    folder: Path, broker_hosts: Sequence[str], gateways: Sequence[str], days: int, renew: bool
) -> list[Issued]:
    """Makes what is missing; with `renew`, all that is named. The CA is never replaced."""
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
    if not (folder / f"{_CA}.pem").exists() and (other := next(folder.glob("*.pem"), None)):
        raise InputError(f"{folder}: holds {other.name} but no ca.pem; put the CA back, or use a new folder")
    pairs = {
        name: _read(folder, name)
        for name in wanted
        if (folder / f"{name}.pem").exists() and (name == _CA or not renew)
    }
    if _BROKER in pairs and not set(wanted[_BROKER]) <= set(_hosts_of(pairs[_BROKER][0])):
        raise InputError(f"{folder / _BROKER}.pem: is for other hosts; name them all, and add --renew")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    issued = []
    for name, hosts in wanted.items():
        if is_new := name not in pairs:
            pairs[name] = _make(name, hosts, pairs.get(_CA), _CA_DAYS if name == _CA else days)
            _write(folder, name, pairs[name])
        paths = (str(folder / f"{name}.{suffix}") for suffix in ("pem", "key"))
        until = f"{pairs[name][0].not_valid_after_utc:%Y-%m-%d}"
        issued.append(Issued(name, "made" if is_new else "kept", next(paths), next(paths), until))
    return issued


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(_HOST, host.lower()):
            raise InputError(
                f"--broker: {host!r} is no host name or address; give it without a port"
            ) from None
        return x509.DNSName(host.lower())


def _hosts_of(certificate: x509.Certificate) -> list[x509.GeneralName]:
    values = (extension.value for extension in certificate.extensions)
    return [host for value in values if isinstance(value, x509.SubjectAlternativeName) for host in value]


def _make(name: str, hosts: list[x509.GeneralName], authority: _Pair | None, days: int) -> _Pair:
    """With every extension that a strict verifier asks for. Without `authority` it makes the CA."""
    key, now, is_ca = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC), authority is None
    subject = x509.Name(
        [x509.NameAttribute(NameOID.COMMON_NAME, f"n2ogw CA {now:%Y-%m-%d}" if is_ca else name)]
    )
    issuer, signer, end = subject, key, now + timedelta(days)
    if authority:
        issuer, signer, end = authority[0].subject, authority[1], min(end, authority[0].not_valid_after_utc)
    builder = (
        x509.CertificateBuilder(
            issuer,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - timedelta(_BACKDATED_DAYS),
            end,
        )
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(x509.KeyUsage(not is_ca, False, False, False, False, is_ca, is_ca, False, False), True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
    )
    if hosts:
        builder = builder.add_extension(x509.SubjectAlternativeName(hosts), False)
    if authority:  # so a stolen gateway cannot pose as the broker
        use = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = builder.add_extension(x509.ExtendedKeyUsage([use]), False)
    return builder.sign(signer, hashes.SHA256()), key


def _write(folder: Path, name: str, pair: _Pair) -> None:
    """The key first: a certificate's file says that both are there."""
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    write_atomically(
        folder / f"{name}.key", pair[1].private_bytes(pem, serialization.PrivateFormat.PKCS8, plain), 0o600
    )
    write_atomically(folder / f"{name}.pem", pair[0].public_bytes(pem))


def _read(folder: Path, name: str) -> _Pair:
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
