"""Shrunk histories in which the service once broke an invariant."""

from tests.system.simulation.events import (
    ClockStep,
    Command,
    Fault,
    History,
    Hold,
    JudgePlan,
    Planner,
    Restart,
    SetMode,
)

REGRESSIONS = {
    "a restart forgets the speed of a pump that shows only its status": History(
        1, "booster", 300, 25, level_m=4.4, events=(Command(5, "booster", 0.86, 60), Restart(15))
    ),
    "a steady tag stays rejected after the clocks agree again": History(
        1,
        "pair",
        300,
        100,
        events=(Restart(15, killed=True, reboot=True, clock_step_minutes=-2880),),
    ),
    "a command is refused after its setpoint has gone out": History(
        1,
        "booster",
        300,
        40,
        planner="all_off",
        level_m=4.4,
        events=(Fault(20, "write_refused", "booster_heartbeat", 10), Command(20, "booster", 1, 60)),
    ),
    "a large step back after a reboot revives a hold": History(
        1,
        "pair",
        300,
        70,
        events=(Hold(5, "duty", 1, 30), Restart(20, 40, reboot=True), ClockStep(65, -2880)),
    ),
    "a failing write to a pump in hand is repeated without a pause": History(
        1,
        "station",
        300,
        30,
        planner="all_on",
        events=(
            Command(20, "duty", 1, 120),
            Fault(20, "write_hung", "works", 60),
            Fault(23, "trip", "duty", 10),
        ),
    ),
    "a repeated message passes for new when the clock reaches its stamp": History(
        1,
        "booster",
        60,
        85,
        start_hour=23,
        level_m=3.2,
        planner="all_off",
        events=(Fault(36, "frozen", "booster_status", 60), Restart(41, clock_step_minutes=-45)),
    ),
    "an approved plan runs ahead after a reboot on a wrong clock": History(
        30084,
        "pair",
        300,
        330,
        start_hour=6,
        level_m=3.2,
        planner="restless",
        events=(
            SetMode(269, "approve", "person"),
            JudgePlan(269, "approval", "person", 0),
            Restart(297, reboot=True, clock_step_minutes=45),
            ClockStep(307, -45, field_follows=True),
        ),
    ),
    "a level that comes back under the twin's guess starts a pump": History(
        30211,
        "pair",
        60,
        125,
        start_hour=19,
        level_m=2.2,
        events=(
            Fault(5, "link_down", "works", 115),
            Planner(8, "restless"),
            Fault(47, "trip", "duty", 10),
            Fault(52, "burst", "", 68),
        ),
    ),
    "a steady tag stays rejected after a reboot on a clock that is a month ahead": History(
        1,
        "district",
        300,
        280,
        start_hour=1,
        level_m=4.4,
        planner="restless",
        events=(
            Restart(202, killed=True, reboot=True, clock_step_minutes=43200),
            ClockStep(222, -43200, field_follows=True),
        ),
    ),
}
