"""The API that shop.pst describes. Item 13 always fails. Usage: shop_server.py PORT"""

import sys

from twisted.internet import reactor
from twisted.web import resource, server


class Shop(resource.Resource):
    isLeaf = True

    def render_POST(self, request):
        return b"welcome\n" if request.path == b"/login" else b"goodbye\n"

    def render_GET(self, request):
        item = request.postpath[-1]
        request.setResponseCode(500 if item == b"13" else 200)
        request.setHeader("Content-Type", "text/plain")
        return b"item %s\n" % item


port = reactor.listenTCP(int(sys.argv[1]), server.Site(Shop()), interface="127.0.0.1")
print("listening on port", port.getHost().port)
reactor.run()
