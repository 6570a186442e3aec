"""SIGHUP: reading the configuration, the exemptions, the certificate and the spec again.

All are read and checked before any applies. After a refusal, the certificate files that are in use
are still read again, so that a bad spec cannot hold up a renewal.
"""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from twisted.logger import Logger

from pstwisted.daemon import flags, serveflags
from pstwisted.daemon.assemble import Assembly
from pstwisted.daemon.reporting import log_remarks
from pstwisted.errors import InputError
from pstwisted.language.loader import find_spec, no_spec
from pstwisted.language.source import Source
from pstwisted.proxy.networks import Networks
from pstwisted.transport.tls import ServerCertificate

_log = Logger(namespace="pstmonitor")


@contextmanager
def _or_refuse(words: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        _log.error(
            "files are reopened, but the reload is refused, and the old {words}: {error}",
            words=words,
            error=str(error),
        )
        raise


class Reloader:
    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        name = assembly.settings.spec
        #: Where the spec was found at the start, since twistd may change directory.
        self._found = {name: find_spec(name)} if name else {}
        self.tell_workers: Callable[..., object] = lambda *_: None
        self.on_certificate: Callable[[], object] = lambda: None

    def in_force(self) -> tuple[Namespace, Source, Networks]:
        """What a worker is told, since the files may by now hold something that was refused."""
        factory = self._assembly.factory
        settings = Namespace(**(vars(self._assembly.settings) | {"web_token": None}))
        return settings, factory.policy.spec.source, factory.enforcer.exempted

    def reload(self) -> None:
        try:
            self._reload()
        except InputError:
            with suppress(InputError):
                self._present(self._certificate(self._assembly.settings))
        self.on_certificate()

    def _reload(self) -> None:
        assembly = self._assembly
        settings = assembly.settings
        with _or_refuse("configuration stays"):
            settings = self._reread(settings) if settings.config else settings
        with _or_refuse("exemptions stay"):
            networks = Networks(settings.exempt)
        with _or_refuse("certificate stays"):
            certificate = self._certificate(settings)
        with _or_refuse("spec and settings stay" if settings.config else "spec stays"):
            name = settings.spec
            spec = flags.read_spec(name, settings, self._found.get(name)) if name else no_spec()
            assembly.reload(spec, settings)
        assembly.factory.enforcer.exempt(networks)
        self._present(certificate)
        self.tell_workers("reload", self.in_force())
        _log.info("files are reopened, and {name} is reloaded", name=spec.name)
        log_remarks(assembly.factory)

    def _certificate(self, settings: Namespace) -> ServerCertificate | None:
        return ServerCertificate(settings.tls_cert, settings.tls_key) if settings.tls_cert else None

    def _present(self, certificate: ServerCertificate | None) -> None:
        settings = self._assembly.settings
        if certificate and self._assembly.certificate:
            self._assembly.certificate.become(certificate)
            self.tell_workers("certificate", (settings.tls_cert, settings.tls_key))
            _log.info("the certificate {path} is loaded again", path=settings.tls_cert)

    def _reread(self, old: Namespace) -> Namespace:
        new, fixed = serveflags.settings_from(old.given, old.directory), serveflags.FIXED.split()
        fixed += ["tls_cert", "tls_key"] if bool(old.tls_cert) != bool(new.tls_cert) else []
        changed = [name for name in fixed if getattr(new, name) != getattr(old, name)]
        if changed:
            names = ", ".join(name.replace("_", "-") for name in changed)
            _log.warn(
                "only a restart changes these, so they stay as they were: {names}", names=names
            )
        return Namespace(**(vars(new) | {name: getattr(old, name) for name in changed}))
