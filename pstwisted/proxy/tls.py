"""TLS contexts from the files that an operator names."""

import re
from pathlib import Path

from OpenSSL import SSL, crypto
from twisted.internet import ssl

from pstwisted.errors import InputError

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----", re.DOTALL)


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


def server_context(certificate_path: str, key_path: str) -> ssl.CertificateOptions:
    """For facing clients. The certificate may be followed by its chain."""
    certificate, *chain = _certificates(certificate_path)
    try:
        key = crypto.load_privatekey(crypto.FILETYPE_PEM, _read(key_path), b"")
    except crypto.Error:
        raise InputError(f"{key_path}: it holds no unencrypted PEM private key") from None
    context = ssl.CertificateOptions(key, certificate, extraCertChain=chain)
    try:
        context.getContext()
    except SSL.Error:
        raise InputError(f"{key_path} is not the key of {certificate_path}") from None
    return context


def client_context(hostname: str, authorities: str | None = None) -> object:
    """Verifies a server against the certificates in a file, else against the system's."""
    trusted = None
    if authorities:
        trusted = ssl.trustRootFromCertificates(map(ssl.Certificate, _certificates(authorities)))
    try:
        return ssl.optionsForClientTLS(hostname, trustRoot=trusted)
    except ValueError:
        raise InputError(f"{hostname} is no name that a certificate can have") from None


def unverified_context() -> object:
    return ssl.CertificateOptions(verify=False)
