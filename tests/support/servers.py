"""Debian's servers, each on loopback from a temporary directory."""

import atexit
import os
import shutil
from functools import cache

from tests.support.base import lacking, program
from tests.support.certificates import certificates
from tests.support.processes import HOST, Process, free_port, is_listening, run

PASSWORD = "correct-horse-battery"
MAIL = b"Subject: dots\r\n\r\n.\r\n..two\r\n.three\r\nlast \xff\r\n"

_POSTFIX_SERVICES = """
cleanup   unix  n - n -    0 cleanup
qmgr      unix  n - n 300  1 qmgr
rewrite   unix  - - n -    - trivial-rewrite
bounce    unix  - - n -    0 bounce
defer     unix  - - n -    0 bounce
trace     unix  - - n -    0 bounce
discard   unix  - - n -    - discard
error     unix  - - n -    - error
retry     unix  - - n -    - error
anvil     unix  - - n -    1 anvil
proxymap  unix  - - n -    - proxymap
tlsmgr    unix  - - n 1000 1 tlsmgr
postlog   unix-dgram n - n - 1 postlogd
"""


def _as_root(name):
    path = program(name)
    return path if os.geteuid() == 0 else lacking(f"root, to start {name}")


@cache
def shared(kind):
    """One server of that kind for the whole run."""
    server = kind()
    atexit.register(server.stop)
    return server


class Postfix(Process):
    """Discards mail for example.org, and refuses other recipients and ``unknown…@``.

    On ``echo_port`` it refuses every recipient, with the address as it resolved it.
    """

    def __init__(self):
        self.postfix = _as_root("postfix")
        super().__init__()
        self.port, self.proxy_port, self.tls_port = free_port(), free_port(), free_port()
        self.echo_port = free_port()
        here, tls = self.directory, certificates()
        (here / "queue").mkdir()
        (here / "etc").mkdir()
        self.write(
            "etc/main.cf",
            f"""compatibility_level = 3.6
queue_directory = {here}/queue
data_directory = {here}/data
maillog_file = {here}/mail.log
maillog_file_prefixes = {here}
myhostname = mail.example.org
inet_interfaces = {HOST}
inet_protocols = ipv4
mydestination =
alias_maps =
relay_domains = example.org
default_transport = discard
relay_transport = discard
local_transport = discard
smtpd_peername_lookup = no
smtpd_relay_restrictions = reject_unauth_destination
smtpd_recipient_restrictions = check_recipient_access regexp:{{{{/^unknown/ REJECT}}}}
smtpd_tls_security_level = may
smtpd_tls_cert_file = {tls.certificate}
smtpd_tls_key_file = {tls.key}
smtpd_error_sleep_time = 0
smtpd_forbidden_commands =
smtpd_hard_error_limit = 100000
smtpd_soft_error_limit = 100000
echo = check_recipient_access regexp:{here}/echo
smtpd_client_connection_count_limit = 0
in_flow_delay = 0
message_size_limit = 0
mailbox_size_limit = 0
""",
        )
        self.write("echo", "/(.*)/ 550 resolved to $1\n")
        smtpd = "inet n - n - - smtpd"
        self.write(
            "etc/master.cf",
            f"{HOST}:{self.port} {smtpd}\n"
            f"{HOST}:{self.proxy_port} {smtpd} -o smtpd_upstream_proxy_protocol=haproxy\n"
            f"{HOST}:{self.echo_port} {smtpd} -o smtpd_recipient_restrictions=$echo"
            " -o smtpd_relay_restrictions=permit_mynetworks,reject\n"
            f"{HOST}:{self.tls_port} {smtpd} -o smtpd_tls_wrappermode=yes\n{_POSTFIX_SERVICES}",
        )
        for name in ("main.cf", "master.cf"):  # Postfix waits while its files are fresh.
            os.utime(here / "etc" / name, (0, 1e9))
        self.start(self.postfix, "-c", here / "etc", "start-fg")
        self.until(lambda: is_listening(self.port))

    @property
    def log(self):
        return (self.directory / "mail.log").read_text(errors="replace")

    def stop(self):
        run(self.postfix, "-c", self.directory / "etc", "abort")
        super().stop()


class SmtpSink(Process):
    def __init__(self, *flags):
        sink = program("smtp-sink")
        super().__init__()
        self.port = free_port()
        user = ["-u", "nobody"] if os.geteuid() == 0 else []
        self.start(sink, *user, *flags, "-m", 15000, "-t", 3600, f"{HOST}:{self.port}", 4096)
        self.until(lambda: is_listening(self.port))


class Dovecot(Process):
    """POP3, IMAP and LMTP for the user ``test``, whose mailbox holds `MAIL`; and two more."""

    def __init__(self):
        dovecot = _as_root("dovecot")
        super().__init__()
        self.port, self.proxy_port, self.imap_port, self.lmtp_port = (free_port() for _ in range(4))
        here, tls = self.directory, certificates()
        (here / "mail" / "test" / "new").mkdir(parents=True)
        (here / "mail" / "test" / "new" / "1.test").write_bytes(MAIL)
        for path in [here / "mail", *(here / "mail").rglob("*")]:
            shutil.chown(path, "nobody", "nogroup")
        self.write("users", "".join(f"{n}:{{PLAIN}}{PASSWORD}\n" for n in ("test", "one", "two")))
        configuration = self.write(
            "dovecot.conf",
            f"""protocols = pop3 imap lmtp
listen = {HOST}
base_dir = {here}/run
state_dir = {here}/state
log_path = /dev/stderr
ssl_cert = <{tls.certificate}
ssl_key = <{tls.key}
auth_mechanisms = plain login
auth_failure_delay = 0
haproxy_trusted_networks = {HOST}
mail_location = maildir:{here}/mail/%n
auth_username_format = %Ln
postmaster_address = postmaster@example.org
passdb {{
  driver = passwd-file
  args = {here}/users
  override_fields = nodelay=y
}}
userdb {{
  driver = static
  args = uid=nobody gid=nogroup home={here}/mail/%n
}}
service anvil {{
  chroot =
  unix_listener anvil-auth-penalty {{
    mode = 0
  }}
}}
protocol imap {{
  mail_plugins = zlib imap_zlib
}}
service imap-login {{
  chroot =
  inet_listener imap {{
    port = {self.imap_port}
  }}
  inet_listener imaps {{
    port = 0
  }}
}}
service lmtp {{
  inet_listener lmtp {{
    port = {self.lmtp_port}
  }}
}}
service pop3-login {{
  chroot =
  inet_listener pop3 {{
    port = {self.port}
  }}
  inet_listener proxied {{
    port = {self.proxy_port}
    haproxy = yes
  }}
  inet_listener pop3s {{
    port = 0
  }}
}}
""",
        )
        self.start(dovecot, "-F", "-c", configuration)
        self.until(lambda: is_listening(self.port))


class BaseNginx(Process):
    def __init__(self):
        self._nginx = program("nginx")
        super().__init__()
        self.port = free_port()

    def serve(self, directives):
        """Start, with those directives in the ``http`` block."""
        here, temporary = self.directory, ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        paths = " ".join(f"{name}_temp_path {here}/{name};" for name in temporary)
        configuration = self.write(
            "nginx.conf",
            f"daemon off; master_process off; pid {here}/pid; error_log stderr;\n"
            f"events {{}}\nhttp {{ access_log off; {paths} {directives} }}",
        )
        self.start(self._nginx, "-e", "stderr", "-c", configuration)
        self.until(lambda: is_listening(self.port))


class Nginx(BaseNginx):
    """Serves ``/hello`` and ``/big``, gzipped in chunks on request; takes PUT under ``/up``.

    On ``echo_port`` it answers with the path, the host and the roles that it read.
    """

    def __init__(self):
        super().__init__()
        self.echo_port, here = free_port(), self.directory
        (here / "www").mkdir()
        self.write("www/hello", "hello\n")
        self.write("www/big", "0123456789" * 200_000)
        self.serve(f"""
  keepalive_requests 100000000; gzip on; gzip_types *; client_max_body_size 3m;
  server {{
    listen {HOST}:{self.port}; root {here}/www;
    location /up {{ dav_methods PUT; }}
    location /empty {{ return 204; }}
    location /closing {{ chunked_transfer_encoding off; alias {here}/www/big; }}
  }}
  server {{
    listen {HOST}:{self.echo_port};
    return 200 "read|$uri|$host|$arg_role|$http_role|";
  }}""")


class Redis(Process):
    def __init__(self, password=None, tls=False):
        server = program("redis-server")
        super().__init__()
        self.port = free_port()
        self._command = [server, "--bind", HOST, "--save", "", "--port", 0 if tls else self.port]
        self._command += ["--requirepass", password] if password else []
        if tls:
            files = certificates()
            self._command += ["--tls-port", self.port, "--tls-auth-clients", "no"]
            self._command += ["--tls-cert-file", files.certificate, "--tls-key-file", files.key]
        login = f":{password}@" if password else ""
        self.url = f"redis{'s' * tls}://{login}{HOST}:{self.port}"
        self.restart()

    def restart(self):
        self.start(*self._command)
        self.until(lambda: is_listening(self.port))

    def ask(self, *command):
        return run(program("redis-cli"), "-p", self.port, *command).stdout.split()


class HAProxy(Process):
    """Round robin."""

    def __init__(self, ports, options="", mode="tcp", bind=""):
        haproxy = program("haproxy")
        super().__init__()
        self.port = free_port()
        servers = "".join(f"  server s{port} {HOST}:{port} {options}\n" for port in ports)
        timeouts = "".join(f"  timeout {kind} 10m\n" for kind in ("connect", "client", "server"))
        configuration = self.write(
            "haproxy.cfg",
            "global\n  maxconn 2000\n"
            f"listen mail\n  mode {mode}\n  balance roundrobin\n  bind {HOST}:{self.port} {bind}\n"
            f"{timeouts}{servers}",
        )
        self.start(haproxy, "-db", "-f", configuration)
        listening = f"0100007F:{self.port:04X} 00000000:0000 0A"
        self.until(lambda: listening in _tcp_table())


def _tcp_table():
    with open("/proc/net/tcp") as table:
        return table.read()
