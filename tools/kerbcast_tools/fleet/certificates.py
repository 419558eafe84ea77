"""A fleet's own certificate authority, the certificates that it signs, and the key that signs orders."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID

from kerbcast.errors import KerbcastError
from kerbcast.files import write_atomically
from kerbcast.mqtt.orders import format_public_key

_YEAR = timedelta(days=365)
_AUTHORITY_LASTS, _CERTIFICATE_LASTS = 20 * _YEAR, 10 * _YEAR
_BACKDATED = timedelta(days=2)  # so that a clock which is a little behind accepts it


def _as_pem(key: ec.EllipticCurvePrivateKey | Ed25519PrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def public_half(key: Ed25519PrivateKey) -> str:
    """As a box's ``trusted_keys`` has it."""
    return format_public_key(key.public_key().public_bytes_raw())


def new_signing_key() -> tuple[bytes, str]:
    """The content of its file, and its public half."""
    key = Ed25519PrivateKey.generate()
    return f"Public key: {public_half(key)}\n".encode() + _as_pem(key), public_half(key)


def _kept_key(path: Path) -> ec.EllipticCurvePrivateKey:
    if not path.exists():
        write_atomically(path, _as_pem(ec.generate_private_key(ec.SECP256R1())), private=True)
    try:
        key = load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise KerbcastError(f"{path}: is damaged, or is no key of Kerbcast's; put it back from a copy")
    return key


def _reached_as(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])


class Authority:
    """``ca.key`` and ``ca.crt`` in a folder, which are made if they are not there. It never replaces a key."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "ca.crt"
        if self.path.exists() and not self.path.with_suffix(".key").exists():
            raise KerbcastError(f"{folder / 'ca.key'}: is missing, and the boxes trust it; put it back from a copy")
        self._key, self._name = _kept_key(folder / "ca.key"), _name("Kerbcast authority")
        self._issue(self.path, self._name, self._key, [], is_authority=True)

    def certify(self, path: Path, user: str, host: str = "") -> bool:
        """Make the certificate ``path``, and its ``.key`` beside it, unless they will do as they are.

        ``host`` is how a broker is reached. Returns whether the certificate is new.
        """
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if host else ExtendedKeyUsageOID.CLIENT_AUTH
        extensions: list[x509.ExtensionType] = [x509.ExtendedKeyUsage([purpose])]
        extensions += [x509.SubjectAlternativeName([_reached_as(host)])] if host else []
        return self._issue(path, _name(user), _kept_key(path.with_suffix(".key")), extensions, is_authority=False)

    def _issue(
        self,
        path: Path,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        particular: list[x509.ExtensionType],
        is_authority: bool,
    ) -> bool:
        """Python 3.13 refuses an authority with no key usage, and a certificate with no key identifiers."""
        critical = [
            x509.BasicConstraints(is_authority, None),
            x509.KeyUsage(not is_authority, False, False, False, False, is_authority, is_authority, False, False),
        ]
        identifiers = [
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ]
        now, extensions = datetime.now(UTC), [*critical, *identifiers, *particular]
        if _will_do(path, subject, extensions, until=now + _YEAR):
            return False
        end = now + (_AUTHORITY_LASTS if is_authority else _CERTIFICATE_LASTS)
        builder = x509.CertificateBuilder(
            self._name, subject, key.public_key(), x509.random_serial_number(), now - _BACKDATED, end
        )
        for extension in extensions:
            builder = builder.add_extension(extension, extension in critical)
        write_atomically(path, builder.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM))
        return True


def _will_do(path: Path, subject: x509.Name, extensions: list[x509.ExtensionType], until: datetime) -> bool:
    """Its extensions name its key, its authority's key and its host."""
    try:
        found = x509.load_pem_x509_certificate(path.read_bytes())
    except (OSError, ValueError):
        return False
    is_the_same = (found.subject, [each.value for each in found.extensions]) == (subject, extensions)
    return is_the_same and found.not_valid_after_utc > until
