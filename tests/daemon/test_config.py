import re
import shutil
import smtplib
import ssl
import time

from pstwisted.daemon import serveflags
from pstwisted.language.loader import BUNDLED
from tests.daemon.test_daemon import play
from tests.support.base import Case, eventually, pstmonitor
from tests.support.certificates import certificates
from tests.support.processes import HOST, Monitor, fetch
from tests.support.servers import Redis
from tests.support.sockets import Listener, connect, exchange

CONFIG = 'spec = "smtp.pst"  # café\nport = 2525\nmax-line = "8K"\nquiet = true\n'


class Reading(Case):
    def parse(self, content, *flags):
        return serveflags.parse(["--config", str(self.file("p.toml", content)), *flags])

    def test_flags_override_it_and_its_paths_are_beside_it(self):
        self.file("smtp.pst", "S = end"), self.file("friends", "192.0.2.1")
        text = f'{CONFIG}events = "e.jsonl"\nexempt = ["friends", "10.0.0.0/8"]\nhelpers = "h.py"\n'
        settings = self.parse(
            f"{text}On_Warning = 'ban'\nconfidence = 0.99", "--port", "9", "--on-warning", "log"
        )
        assert (settings.port, settings.on_warning, settings.max_line) == ("9", "log", 8192)
        assert (settings.quiet, settings.confidence) == (True, 0.99)
        paths = [settings.spec, settings.events, settings.helpers, settings.exempt[0]]
        assert paths == [
            str(self.directory / x) for x in ("smtp.pst", "e.jsonl", "h.py", "friends")
        ]

    def test_as_people_save_it(self):
        forms = [CONFIG.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")]
        forms += [CONFIG.replace(*pair) for pair in (("\n", "\r\n"), ("\n", "\r"), (" ", "\xa0"))]
        for form in forms:
            assert vars(self.parse(form)) == vars(self.parse(CONFIG))

    def test_check_names_the_line_and_never_a_password(self):
        for line, words in (
            (
                'on-violaton = "block"',
                "p.toml:5: on-violaton: unknown key; did you mean on-violation?",
            ),
            ('on-warning = "bann"', ":5: on-warning: it is log, close or ban, not bann"),
            ('send-proxy = "yes"', "write true or false"),
            ("workers = 0", ":5: workers: 0 is not a whole number"),
            ("max_line = 5", "it is given twice"),
            ("[limits]\nlinger = 5", ":5: limits: the file has no tables"),
            ("webhook = \u201chttp://a:SECRET@b/\u201d", "p.toml:5:11: invalid value; a line is"),
            ('webhook = "ftp://a:SECRET@b/"', "--webhook takes a URL"),
            ('scope = "client"\nredis = "redis://:SECRET@b:x"', "--redis takes"),
            ('events = "no/such/file"', "its directory is not there"),
            ('web = "nowhere"', "is no address to listen on"),
            ('method = "wilsen"', "did you mean wilson?"),
        ):
            message = self.refused("check", "--config", self.file("p.toml", CONFIG + line))
            assert words in message and "SECRET" not in message, message

    def test_check_leaves_labels_to_a_users_manager(self):
        code = self.file("m.py", "import pstwisted\nclass Mine(pstwisted.SMTPManager): pass\n")
        spec = self.file("s.pst", "protocol smtp\nrole client\nS = ?M220().!OwnLabel().?M250()")
        config = self.file("p.toml", 'spec="s.pst"\nport=1\nupstream=2\nclient-manager="m.py"')
        assert "has the label OwnLabel" in self.refused("check", spec)
        assert pstmonitor("check", spec, "--client-manager", code).status == 0
        assert pstmonitor("check", "--config", config).status == 0

    def test_a_file_with_no_port(self):
        assert "such as port = 2525" in self.refused("check", "--config", self.file("p.toml", ""))

    def test_check_binds_nothing_and_writes_nothing(self):
        text = CONFIG.replace("2525", str(self.enter(Listener()).port))
        text += 'events = "e"\nmaildir = "m"\nmethod = "recent"\n'
        result = pstmonitor("check", "--config", self.file("p.toml", text))
        assert result.status == 0 and "p.toml: ok" in result.out and "(recent," in result.out
        assert [path.name for path in self.directory.iterdir()] == ["p.toml"]


class Rereading(Case):
    def test_sighup_takes_what_can_change_and_names_the_rest(self):
        for workers in (1, 2):
            listener = self.enter(Listener())
            text = f'spec = "coin"\nworkers = {workers}\n'
            config = self.file("p.toml", f'{text}on-violation = "observe"')
            monitor = self.enter(Monitor(None, listener.port, "--config", config))
            with connect(monitor.port) as client, listener.accept() as server:
                exchange(client, server, "C: EDGE")
            config.write_text(f'{text}on-violation = "blok"')
            monitor.hang_up(r"the old configuration stays: .*p.toml:3: ")
            assert "is reloaded" not in monitor.output
            config.write_text(f"{text}web = 0")
            monitor.hang_up("is reloaded")
            assert (
                "only a restart changes these, so they stay as they were: web\n" in monitor.output
            )

            def is_blocked(monitor=monitor, listener=listener):
                with connect(monitor.port) as client, listener.accept() as server:
                    client.send(b"EDGE\n")
                    return server.line() == b""

            eventually(is_blocked)

    def test_a_judging_key_that_is_removed_goes_back_to_the_spec(self):
        config = self.file("p.toml", 'method = "recent"')
        monitor = self.enter(Monitor("game", None, "--config", config, "--web", 0))
        config.write_text("")
        monitor.hang_up("is reloaded")
        eventually(lambda: monitor.status()["method"] == "normal")
        assert play(monitor.port, "GUESS 0", "QUIT") == b"INCORRECT\r\n"


class Certificates(Case):
    def install(self, files):
        return [
            *("--tls-cert", shutil.copy(files.certificate, self.directory / "cert")),
            *("--tls-key", shutil.copy(files.key, self.directory / "key")),
        ]

    def expiry(self, monitor):
        metrics = fetch(f"{monitor.page}metrics")
        return float(re.search(r"(?m)^pstmonitor_certificate_expiry\w+ (.*)", metrics)[1])

    def presents(self, monitor, files):
        try:
            with smtplib.SMTP(HOST, monitor.port, "client", 30) as smtp:
                return smtp.starttls(context=files.trusting())[0] == 220
        except (ssl.SSLError, smtplib.SMTPServerDisconnected):
            return False

    def test_sighup_loads_a_renewed_one_whatever_becomes_of_the_spec(self):
        for workers in (1, 2):
            old, new = certificates("old", days=-1), certificates("new")
            spec = self.file("s.pst", (BUNDLED / "smtp.pst").read_text())
            monitor = self.enter(
                Monitor(spec, None, *self.install(old), "--web", 0, "--workers", workers)
            )
            monitor.says(r"the certificate \S+cert expired on 20\d\d-")
            assert self.expiry(monitor) < time.time()
            self.install(new), spec.write_text("S = (")
            monitor.hang_up("is loaded again")
            eventually(lambda monitor=monitor, new=new: self.presents(monitor, new))
            assert self.expiry(monitor) > time.time() + 80 * 86_400
            shutil.copy(old.key, self.directory / "key")
            monitor.hang_up("the old certificate stays: .* is not the key of")
            assert self.presents(monitor, new)

    def test_one_that_expires_soon_and_a_key_that_is_weak(self):
        config = self.file("p.toml", f'{CONFIG}tls-cert = "cert"\ntls-key = "key"')
        self.install(certificates(days=5))
        assert "expires soon" in pstmonitor("check", "--config", config).out
        self.install(certificates(rsa_bits=1024))
        assert "its key of 1024 bits is too weak" in self.refused("check", "--config", config)

    def test_an_upstream_that_is_not_verified_is_still_told_its_name(self):
        for flags, name in (
            ([], "localhost"),
            (["--upstream-name", "mail.example.org"], "mail.example.org"),
        ):
            listener, context, names = self.enter(Listener()), certificates().serving(), []
            context.sni_callback = lambda _, told, __, names=names: names.append(told)
            upstream = f"tls:localhost:{listener.port}"
            monitor = self.enter(Monitor("smtp", upstream, "--upstream-insecure", *flags))
            self.enter(connect(monitor.port))
            context.wrap_socket(self.enter(listener.accept()).socket, server_side=True).close()
            assert names == [name]


class RedisUsers(Case):
    def test_a_user_with_no_password_is_not_taken_for_the_default_one(self):
        redis = self.enter(Redis())
        redis.ask("ACL", "SETUSER", "counter", "on", "nopass", "~*", "+@all")
        self.enter(Monitor("smtp-abuse", None, "--redis", redis.url.replace("//", "//counter@")))
        eventually(lambda: "user=counter" in redis.ask("CLIENT", "LIST"))
