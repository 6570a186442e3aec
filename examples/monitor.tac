# The monitor in an application file:
#
#   PORT=2525 UPSTREAM=127.0.0.1:25 twistd -ny examples/monitor.tac
import os

from twisted.application import service, strports

from pstwisted import MonitorFactory

application = service.Application("monitor")
factory = MonitorFactory("smtp.pst", os.environ["UPSTREAM"], method="sequential")
factory.subscribe(print)
strports.service(f"tcp:{os.environ['PORT']}:interface=127.0.0.1", factory).setServiceParent(
    application
)
