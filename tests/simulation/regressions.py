"""Shrunk histories in which the service once broke an invariant."""

from tests.simulation.events import ClockStep, Command, Fault, History, Hold, Restart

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
}
