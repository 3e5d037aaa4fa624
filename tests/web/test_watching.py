"""What the server makes of alarms and trends, on a clock that the test moves."""

import pytest

from web.rig import Bench, in_event_loop, oven


@in_event_loop
async def test_a_shelf_runs_out_and_needs_the_token():
    async with Bench(oven(alarms={"high": 100})) as bench:
        bench.tick()
        page, guest = await bench.page(), await bench.page(None)
        for kind, given in (("shelve", ["high", 60]), ("save", {"setpoint": 3})):
            message = {"type": kind, "target": "TIC1"} | ({"value": given} if given else {})
            assert "needs the token" in (await guest.ask(message, "reply"))["error"]
        assert "cannot be shelved" in (await page.write("shelve", "TIC1", ["trip", 60]))["error"]
        assert (await page.write("shelve", "TIC1", ["high", 60]))["ok"]
        for bench.now, active in ((59, 0), (61, 1)):
            bench.tick()
            assert bench.hub.glance.status["alarms"]["active"] == active


@pytest.mark.parametrize(("kc", "noise", "cycles"), [(9, 0, True), (3, 2, False), (5.5, 0, False)])
@in_event_loop
async def test_only_a_loop_that_goes_on_swinging_is_cycling(kc, noise, cycles):
    sensor = {"range": [0, 250], "noise": noise}
    async with Bench(
        oven(sensor=sensor, pid={"kc": kc, "ti": 4 if cycles else 20, "bias": 30}, alarms={})
    ) as bench:
        for _ in range(6):
            bench.tick(100)
        assert ("TIC1" in bench.hub.board.cycling) == cycles
