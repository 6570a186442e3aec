"""The example's Flask shop, with static files and a coupon that a test can hold; and nginx."""

import sys
from collections import defaultdict
from threading import Event

from tests.support.base import EXAMPLES, ROOT
from tests.support.processes import HOST, Process
from tests.support.servers import BaseNginx


class FlaskShop(Process):
    """``POST /coupon?hold=NAME`` runs, and is answered after ``POST /release/NAME``."""

    def __init__(self):
        super().__init__()
        paths = [str(ROOT), str(EXAMPLES)]
        script = f"import sys; sys.path += {paths}; from tests.support.shop import serve; serve()"
        self.start(sys.executable, "-c", script)
        self.port = int(self.says(r"listening on port (\d+)")[1])


def serve():
    import checkout_server
    from flask import request

    app, releases = checkout_server.app, defaultdict(Event)
    app.static_folder = ROOT / "docs/images"

    @app.after_request
    def hold(response):
        if name := request.args.get("hold"):
            releases[name].wait(60)
        return response

    @app.post("/release/<name>")
    def release(name):
        releases[name].set()
        return ""

    checkout_server.serve(0)


class ReverseProxy(BaseNginx):
    """nginx, which keeps its upstream connections alive and shares them among its clients."""

    def __init__(self, upstream):
        super().__init__()
        self.serve(f"""
  upstream monitor {{ server {HOST}:{upstream}; keepalive 4; }}
  server {{
    listen {HOST}:{self.port};
    location / {{
      proxy_pass http://monitor; proxy_http_version 1.1;
      proxy_set_header Connection ""; proxy_set_header Host $http_host;
    }}
  }}""")
