"""TLS contexts from the files that an operator names.

A server's name is checked here and not left to Twisted, which lets a trusted certificate that has
no subjectAltName pass under any name.
"""

import re
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from OpenSSL import SSL, crypto
from service_identity import CertificateError, VerificationError
from service_identity.cryptography import (
    extract_patterns,
    verify_certificate_hostname,
    verify_certificate_ip_address,
)
from twisted.internet import ssl
from twisted.internet.abstract import isIPAddress, isIPv6Address
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import (
    IOpenSSLClientConnectionCreator,
    IOpenSSLContextFactory,
    IStreamClientEndpoint,
)
from twisted.python.failure import Failure
from twisted.web.iweb import IPolicyForHTTPS
from zope.interface import implementer

from pstwisted.errors import InputError, UntrustedServer, one_of

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)
_CHAIN_ERRORS = {9: "is not valid yet", 10: "has expired"}


def _read(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def _certificates(path: str) -> list[crypto.X509]:
    blocks = _CERTIFICATE.findall(_read(path))
    try:
        if blocks:
            return [crypto.load_certificate(crypto.FILETYPE_PEM, block) for block in blocks]
    except crypto.Error:
        pass
    raise InputError(f"{path}: it holds no readable PEM certificate")


@implementer(IOpenSSLContextFactory)
class ServerCertificate:
    """For facing clients. The certificate may be followed by its chain."""

    #: When all of the chain is valid, in seconds since the epoch.
    valid_from: float
    valid_until: float

    def __init__(self, certificate_path: str, key_path: str) -> None:
        self.load(certificate_path, key_path)

    def load(self, certificate_path: str, key_path: str) -> None:
        """Use those files for new handshakes, or raise `InputError` and change nothing."""
        certificate, *chain = _certificates(certificate_path)
        try:
            key = crypto.load_privatekey(crypto.FILETYPE_PEM, _read(key_path), b"")
        except crypto.Error:
            raise InputError(f"{key_path}: it holds no unencrypted PEM private key") from None
        try:
            context = ssl.CertificateOptions(key, certificate, extraCertChain=chain).getContext()
        except SSL.Error as error:
            raise InputError(
                _refusal(str(error), certificate_path, key_path, certificate)
            ) from None
        parsed = [each.to_cryptography() for each in (certificate, *chain)]
        self.path, self._context = certificate_path, context
        self.valid_from = max(each.not_valid_before_utc.timestamp() for each in parsed)
        self.valid_until = min(each.not_valid_after_utc.timestamp() for each in parsed)

    def become(self, other: "ServerCertificate") -> None:
        """Use for new handshakes what the other has loaded."""
        vars(self).update(vars(other))

    def getContext(self) -> SSL.Context:
        context: SSL.Context = self._context
        return context


def _refusal(error: str, certificate_path: str, key_path: str, certificate: crypto.X509) -> str:
    """OpenSSL's reason for refusing a certificate and its key, in plain words."""
    if "ee key too small" in error:
        size = certificate.get_pubkey().bits()
        return (
            f"{certificate_path}: its key of {size} bits is too weak; "
            "make a new one, with RSA of 2048 bits or more, or with P-256"
        )
    if "key too small" in error:
        return f"{certificate_path}: a certificate of its chain has a key that is too weak"
    if "md too weak" in error:
        return f"{certificate_path}: its signature is too weak; have it signed with SHA-256"
    return f"{key_path} is not the key of {certificate_path}"


def _name_problem(certificate: Any, hostname: str) -> str | None:
    try:
        if isIPAddress(hostname) or isIPv6Address(hostname):
            verify_certificate_ip_address(certificate, hostname)
        else:
            verify_certificate_hostname(certificate, hostname.encode("idna").decode())
    except (CertificateError, VerificationError, ValueError):
        with suppress(CertificateError, ValueError):
            patterns = [getattr(each, "pattern", b"") for each in extract_patterns(certificate)]
            if names := [p.decode() if isinstance(p, bytes) else str(p) for p in patterns if p]:
                return f"the certificate is for {one_of(names[:5])}, not for {hostname}"
        return f"the certificate has no usable subjectAltName, so it cannot be for {hostname}"
    return None


def _verify(connection: SSL.Connection, tls: Any, hostname: str) -> None:
    """Make the handshake fail, with the cause, unless the certificate is trusted for that name."""

    def check(_: object, certificate: crypto.X509, error: int, depth: int, trusted: int) -> bool:
        problem: str | None = "the certificate cannot be read"
        with suppress(Exception):
            if not trusted:
                cause = _CHAIN_ERRORS.get(error, "is not signed by a trusted authority")
                problem = f"the certificate {cause} (OpenSSL's error {error})"
            else:
                problem = None if depth else _name_problem(certificate.to_cryptography(), hostname)
        if problem and (protocol := reference()):
            protocol.failVerification(Failure(UntrustedServer(problem)))
        return not problem

    reference = weakref.ref(tls)
    connection.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, check)


@implementer(IOpenSSLClientConnectionCreator)
class _Verifying:
    def __init__(self, options: Any, hostname: str) -> None:
        self._options = options
        self._hostname = hostname

    def clientConnectionForTLS(self, tlsProtocol: Any) -> SSL.Connection:
        connection: SSL.Connection = self._options.clientConnectionForTLS(tlsProtocol)
        _verify(connection, tlsProtocol, self._hostname)
        return connection


@implementer(IStreamClientEndpoint)
class NameChecking:
    """A TLS endpoint that Twisted made from a string, with our check of the server's name."""

    def __init__(self, endpoint: IStreamClientEndpoint, hostname: str) -> None:
        self._endpoint = endpoint
        self._hostname = hostname

    def connect(self, protocolFactory: Any) -> Deferred[Any]:
        def connected(protocol: Any) -> Any:
            tls = protocol.transport
            tls = tls if hasattr(tls, "failVerification") else tls.protocol
            _verify(tls.getHandle(), tls, self._hostname)
            return protocol

        return self._endpoint.connect(protocolFactory).addCallback(connected)


@implementer(IPolicyForHTTPS)
class WebPolicy:
    """For an `Agent`: the system's authorities, and our check of the server's name."""

    def creatorForNetloc(self, hostname: bytes, port: int) -> Any:
        return client_context(hostname.decode("ascii"))


def client_context(hostname: str, authorities: str | None = None) -> object:
    """Verifies a server against the certificates in a file, else against the system's."""
    trusted = None
    if authorities:
        trusted = ssl.trustRootFromCertificates(map(ssl.Certificate, _certificates(authorities)))
    try:
        return _Verifying(ssl.optionsForClientTLS(hostname, trustRoot=trusted), hostname)
    except ValueError:
        raise InputError(f"{hostname} is no name that a certificate can have") from None


@implementer(IOpenSSLClientConnectionCreator)
class Unverified:
    """Takes any certificate. The server is still told the name (SNI), and may choose by it."""

    def __init__(self, hostname: str | None) -> None:
        self._context = ssl.CertificateOptions(verify=False).getContext()
        is_name = hostname and not (isIPAddress(hostname) or isIPv6Address(hostname))
        try:
            self._name = hostname.rstrip(".").encode("idna") if hostname and is_name else None
        except UnicodeError:
            raise InputError(f"{hostname} is no name that a certificate can have") from None

    def clientConnectionForTLS(self, tlsProtocol: Any) -> SSL.Connection:
        connection = SSL.Connection(self._context, None)
        if self._name:
            connection.set_tlsext_host_name(self._name)
        return connection
