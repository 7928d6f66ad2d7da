"""The service as the routes see it."""

from __future__ import annotations

from ops_service.live.interface.incidents import Incidents
from ops_service.live.interface.leaks import Leaks
from ops_service.live.interface.orders import Orders
from ops_service.live.interface.records import Records
from ops_service.live.interface.status import Status
from ops_service.live.interface.twin import Twin
from ops_service.live.service import Service


class ServiceInterface:
    def __init__(self, service: Service) -> None:
        self.site, self.clock = service.site, service.clock
        self.status, self.orders = Status(service), Orders(service)
        self.incidents, self.records = Incidents(service), Records(service.store)
        self.twin, self.leaks = Twin(service), Leaks(service)
        self.what_ifs, self.events = service.what_ifs, service.journal.events
        self.upload_worker = service.orders.prices.worker
        """Parses price uploads, off the control loop."""
