"""The keys of a site file that only the running service reads."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Mode = Literal["advisory", "approve", "automatic"]
TagMeasure = Literal[
    "level", "pressure", "flow", "power", "speed", "status",
    "available", "watchdog", "speed_setpoint", "heartbeat",
]  # fmt: skip

Positive = Annotated[float, Field(gt=0, le=1e9)]
NonNegative = Annotated[float, Field(ge=0, le=1e9)]
Share = Annotated[float, Field(ge=0, le=1)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Port = Annotated[int, Field(ge=0, le=65_535)]


class Keys(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Planning(Keys):
    seconds: Annotated[float, Field(gt=0, le=1800)] | None = None
    evaluations: Annotated[int, Field(ge=1)] | None = None
    workers: Annotated[int, Field(ge=1, le=64)] = 2
    horizon_hours: Annotated[int, Field(ge=24, le=72)] = 24
    drift_m: Positive = 0.3
    retry_minutes: Positive = 5.0
    reserve_share: Annotated[float, Field(ge=0, le=0.45)] = 0.1
    pressure_margin_m: NonNegative = 0.5
    steadiness: NonNegative = 0.1


class Twin(Keys):
    every_seconds: Annotated[float, Field(gt=0, le=3600)] = 60.0
    max_level_spread_share: Annotated[float, Field(gt=0, le=1)] = 0.08
    min_burst_lps: NonNegative = 1.0


class Dispatch(Keys):
    mode: Mode = "advisory"
    writable: list[str] = []
    max_plan_age_minutes: Annotated[float, Field(gt=0, le=1440)] = 150.0
    max_data_age_seconds: Annotated[float, Field(gt=0, le=86_400)] = 300.0
    max_speed_change_per_minute: Positive = 0.2
    confirm_seconds: Annotated[float, Field(gt=0, le=3600)] = 60.0
    approval_minutes: Annotated[float, Field(gt=0, le=1440)] = 120.0
    heartbeat_seconds: Annotated[float, Field(gt=0, le=3600)] = 10.0


class PayloadKeys(Keys):
    format: Literal["json", "plain"] | None = None
    value_path: Name | None = None
    time_path: Name | None = None
    quality_path: Name | None = None


class ConnectorKeys(PayloadKeys):
    url: str
    username: str | None = None
    password_env: str | None = None
    publish_ms: Annotated[float, Field(ge=5, le=60_000)] = 500.0


class TagKeys(PayloadKeys):
    measure: TagMeasure
    element: str | None = None
    connector: str | None = None
    address: str | None = None
    unit: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    noise: NonNegative | None = None
    min: float | None = None
    max: float | None = None
    max_change_per_minute: Positive | None = None


class Influx(Keys):
    url: str
    database: Name = "waterops"
    org: str | None = None
    username: str | None = None
    secret_env: str | None = None
    max_backlog: Annotated[int, Field(ge=100)] = 5_000_000


class StoreKeys(Keys):
    folder: str = "waterops-data"
    keep_days: Annotated[float, Field(ge=1, le=36_500)] = 60.0


class Api(Keys):
    host: str = "127.0.0.1"
    port: Port = 8080


class Plant(Keys):
    seed: Annotated[int, Field(ge=0)] = 0
    demand_error: Share = 0.05
    roughness_error: Share = 0.1
    scan_seconds: Annotated[float, Field(gt=0, le=3600)] = 2.0
    fallback_seconds: Positive = 60.0
