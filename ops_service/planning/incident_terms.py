"""The words in which incidents and alarms are told, for site files and the store alike."""

from typing import Literal

Trigger = Literal["contamination", "burst", "pump_failure", "lost_telemetry"]
Stage = Literal["possible", "credible", "confirmed", "recovering", "closed"]
RepairWork = Literal["locate", "warn", "isolate", "repair", "reopen"]
StepKind = Literal["propose", "approve", "dispatch", "task", "sample", "notify", "wait", RepairWork]
Priority = Literal["urgent", "high", "medium", "low"]
AlarmKind = Literal[
    "quality", "isolation", "burst", "tank_low", "tank_high", "pressure_low", "pressure_high",
    "predicted", "pump", "device", "connector", "stale", "sensor", "threshold",
    "dispatch", "service", "export", "task", "protection", "order", "clock", "prices",
    "leak", "timetable",
]  # fmt: skip
TRIGGERS: dict[str, Trigger] = {
    "burst": "burst",
    "pump": "pump_failure",
    "connector": "lost_telemetry",
}
"""The alarms that open an incident about their own subject."""
