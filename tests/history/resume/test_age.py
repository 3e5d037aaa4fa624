import sys

import pytest

from softpid.history.resume.age import Boot, outage, this_boot
from support.history import sql

SYNCED, ADRIFT = Boot("a", 500.0, True), Boot("a", 500.0, False)


@pytest.mark.parametrize(
    ("before", "wall", "after", "expected"),
    [
        (ADRIFT, 86400, Boot("a", 507.0, True), 7),  # the clock was stepped forward
        (SYNCED, -86400, Boot("a", 7700.0, True), 7200),  # or back
        (SYNCED, 20, Boot("b", 20.0, False), None),  # it booted with the last saved time
        (ADRIFT, 20, Boot("b", 20.0, True), None),
        (SYNCED, 7200, Boot("b", 20.0, True), 7200),
        (SYNCED, -5, Boot("b", 20.0, True), None),
        (None, 12, ADRIFT, 12),  # the first release stored only the wall clock
        (None, -12, ADRIFT, None),
        (SYNCED, 12, None, 12),
    ],
)
def test_the_length_of_an_outage(start, kettle, path, before, wall, after, expected):
    run = start(kettle, boot=before)
    run.tick(probe=56)
    run.kill()
    ((then, memory),) = sql(path, "SELECT time, memory FROM checkpoints")
    assert outage(then, memory, run.now + wall, after) == expected


@pytest.mark.parametrize(
    ("boot", "output"), [(Boot("a", 510.0, False), 33), (Boot("b", 9.0, False), 0)]
)
def test_a_manual_output_waits_after_a_reboot_with_the_saved_time(start, kettle, boot, output):
    first = start(kettle, boot=SYNCED)
    first.command("TIC", mode="manual", manual=33, setpoint=65)
    first.tick(probe=56)
    first.kill()
    second = start(kettle, boot=boot)
    second.tick(2, probe=56)
    assert (second["TIC.out"], second["TIC.sp"]) == (output, 65)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says which boot it is")
def test_this_boot_is_the_kernels():
    first, second = this_boot(), this_boot()
    assert len(first.id) == 36 and first.id == second.id and 0 < first.uptime <= second.uptime
