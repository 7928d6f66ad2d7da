"""The keys of a site file on contamination, incidents, alarms and notices."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ops_service.planning.incident_terms import Priority
from ops_service.site.schema.connectors import HttpKeys
from ops_service.site.schema.keys import Keys, NonNegative, Positive, Share, rising


class Response(Keys):
    hydrants: Annotated[list[str], Field(max_length=2000)] = []
    valves: Annotated[list[str], Field(max_length=2000)] = []
    pumps: list[str] = []
    hydrant_flow_lps: Positive = 10.0
    objective: Literal["mass", "nodes", "recovery"] = "mass"
    threshold_mg_per_l: Positive = 0.01
    step_minutes: Annotated[int, Field(ge=5, le=1440)] = 60
    max_operations: Annotated[int, Field(ge=0)] = 30
    min_served: Share = 0.95
    crew_delay_minutes: Annotated[float, Field(ge=0, le=1440)] | None = None
    needs_approval: bool = True
    priority: list[str] = []
    horizon_hours: Annotated[int, Field(ge=1, le=48)] = 12
    lookback_hours: Annotated[int, Field(ge=1, le=72)] = 24
    detection_limit_mg_per_l: Positive = 0.1
    rate_range_g_per_s: Annotated[tuple[Positive, Positive], AfterValidator(rising)] = (0.2, 20.0)
    sensitivity: Annotated[float, Field(ge=0.1, le=10)] = 1.0
    clearance_metres: NonNegative = 1000.0
    litres_per_person_day: Positive = 200.0
    seconds: Annotated[float, Field(gt=0, le=1800)] | None = None


class Incident(Keys):
    source: str
    rate_g_per_s: Positive
    start_minute: NonNegative
    end_minute: NonNegative
    respond_minute: Annotated[float, Field(ge=0, lt=1440)]


class Playbooks(Keys):
    folder: str | None = None
    off: list[str] = []


class AlarmKeys(Keys):
    enabled: bool = True
    priority: Priority | None = None
    delay_seconds: Annotated[float, Field(ge=0, le=86_400)] | None = None
    deadband: NonNegative | None = None
    advice: Annotated[str, Field(max_length=1000)] | None = None


MailAddress = Annotated[str, Field(pattern=r"^[\w.!#$%&'*+/=?^`{|}~-]+@[\w.-]+$", max_length=254)]


class Webhook(HttpKeys):
    url: str | None = None
    url_env: str | None = None
    url_file: str | None = None
    secret_env: str | None = None
    secret_file: str | None = None
    alarms_from: Priority | None = None
    mail_from: MailAddress | None = None
    mail_to: Annotated[list[MailAddress], Field(max_length=100)] = []
    username: str | None = None

    @property
    def is_mail(self) -> bool:
        return (self.url or "").startswith(("smtp://", "smtps://"))
