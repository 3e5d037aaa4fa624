"""An operator's work, in a real browser."""

import csv
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from softpid.live.operator import outage
from support import config, transfer
from web.rig import Site, cascade, oven


def value(page, key):
    return page.locator(f".plate [data-value={key}]")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def enter(page, label, text):
    field = page.get_by_role("textbox", name=label, exact=True)
    field.fill(text)
    field.press("Enter")


def mode(page):
    return page.locator(".plate .badge.mode")


def test_the_pv_follows_a_new_setpoint(visit):
    with Site(oven()) as site:
        page = visit(site.address, "TIC1")
        expect(value(page, "pv")).to_have_text("120.0")
        enter(page, "Setpoint", "145,0")
        expect(value(page, "pv")).to_have_text("145.0")
        expect(value(page, "out")).to_have_text("50.0")
        expect(page.locator(".bar.pv")).to_contain_text("13.28 mA")  # 4 + 16·145/250
        expect(page.locator(".bar.out")).to_contain_text("12.00 mA")
        expect(page.locator("[data-signal='TIC1.valve']")).to_have_text("50.0 %")
        expect(page.locator(".legend")).to_contain_text("145.0 °C")

        for typed, complaint in [("300", "outside the sensor's range"), ("hot", "not a number")]:
            enter(page, "Setpoint", typed)
            expect(page.locator(".plate .refused")).to_contain_text(complaint)
        page.keyboard.press("Escape")
        expect(page.get_by_role("textbox", name="Setpoint")).to_have_value("145")
        assert site.setting("TIC1", "setpoint") == 145


def test_a_command_that_is_not_stored_says_so(visit):
    async def full_disk():
        return "the disk is full"

    with Site(oven()) as site:
        site.session.store_commands = full_disk
        page = visit(site.address, "TIC1")
        enter(page, "Setpoint", "145")
        expect(page.locator(".plate .refused")).to_contain_text("not stored: the disk is full")
        expect(value(page, "sp")).to_have_text("145.0")


def test_manual_and_back_without_a_bump(visit):
    with Site(oven(pid={"kc": 3, "ti": 2000})) as site:
        page = visit(site.address, "TIC1")
        enter(page, "Setpoint", "145")  # so that the output is neither the bias nor at rest
        expect(value(page, "sp")).to_have_text("145.0")
        expect(page.get_by_role("textbox", name="Output")).to_be_disabled()
        expect(value(page, "pv")).to_have_text(re.compile(r"13[89]\.|14\d\."))
        press(page, "MAN")
        expect(mode(page)).to_have_text("MAN")
        enter(page, "Output", "30")
        expect(value(page, "pv")).to_have_text("95.0")
        press(page, "AUTO")
        expect(mode(page)).to_have_text("AUTO")
        modes, out = site.past("TIC1.mode", "TIC1.out")
    leaving, returning = np.flatnonzero(np.diff(modes))
    assert out[leaving + 1] == out[leaving] != pytest.approx(40, abs=1)
    # P alone would jump by 3·(145 - 95)/2.5 = 60%. The integral moves 0.03% in a tick.
    assert out[returning] == 30
    assert out[returning + 1] == pytest.approx(30, abs=1)


def test_an_open_wire_gives_an_alarm_and_the_safe_output(visit):
    with Site(oven()) as site:
        page = visit(site.address, "TIC1")
        press(page, "Open wire")
        alarm = page.locator(".plate [data-alarm=bad_pv]")
        expect(alarm).to_contain_text("Bad PVunacknowledged")
        expect(value(page, "out")).to_have_text("5.0")
        expect(page.locator("#summary")).to_contain_text("1 alarm")
        expect(page.locator(".bar.pv")).to_contain_text("0.00 mA")
        for shown in (".bar.pv .value", ".legend b >> nth=0", "[data-signal='TIC1.pv']"):
            expect(page.locator(shown)).to_have_text(re.compile(r"^\D+$"))
        press(page, "Acknowledge")
        expect(alarm).not_to_contain_text("unacknowledged")
        press(page, "Healthy")
        expect(page.locator("#summary")).to_have_text("No alarms")
        expect(value(page, "pv")).to_have_text("120.0")


def test_a_disturbance_trips_the_loop_until_it_is_reset(visit):
    with Site(oven(), speed=100) as site:
        page = visit(site.address, "TIC1")
        enter(page, "Disturbance", "200")
        expect(page.locator(".plate")).to_contain_text("TRIPPED")
        expect(value(page, "pv")).to_have_text("232.5")  # 20 + 2.5·5 + 200
        press(page, "Reset trip")
        expect(page.locator(".plate .refused")).to_contain_text("high_high")
        enter(page, "Disturbance", "0")
        expect(page.locator("[data-alarm=high]")).to_contain_text("cleared")
        press(page, "Reset trip")
        expect(page.locator(".plate")).not_to_contain_text("TRIPPED")


def test_tuning_by_hand_and_by_autotune(visit):
    with Site(oven(), speed=100) as site:
        page = visit(site.address, "TIC1")
        enter(page, "Integral Ti", "1.5 min")
        expect(page.get_by_label("Integral Ti")).to_have_value("90")
        enter(page, "Gain Kc", "-2")
        expect(page.get_by_role("region", name="Tuning")).to_contain_text("must be positive")
        page.keyboard.press("Escape")

        for decision in ("Discard", "Accept"):
            assert (site.setting("TIC1", "pid.kc"), site.setting("TIC1", "pid.ti")) == (3, 90)
            press(page, "Start autotune")
            press(page, "Start")
            proposed = float(page.locator("[data-proposed=kc]").inner_text())
            press(page, decision)
            expect(page.locator("[data-proposed=kc]")).to_have_count(0)
        assert site.setting("TIC1", "pid.kc") == pytest.approx(proposed, rel=0.01)
        assert proposed != 3


def test_an_autotune_can_be_aborted(visit):
    with Site(oven(), speed=2) as site:
        page = visit(site.address, "TIC1")
        press(page, "Start autotune")
        press(page, "Start")
        expect(page.get_by_role("region", name="Autotune")).to_contain_text("TESTING")
        press(page, "Abort")
        expect(page.get_by_role("region", name="Autotune")).to_contain_text("ended early")


def test_a_cascade_is_opened_and_closed(visit):
    with Site(cascade()) as site:
        page = visit(site.address, "inner")
        expect(mode(page)).to_have_text("CAS")
        expect(page.get_by_role("textbox", name="Setpoint")).to_be_disabled()
        press(page, "AUTO")
        enter(page, "Setpoint", "45")
        expect(value(page, "pv")).to_have_text("45.0")
        page.locator(".plate").get_by_role("link", name="outer.out").click()
        expect(page.locator(".plate")).to_contain_text("TRACKING")
        expect(value(page, "out")).to_have_text("45.0")
        page.locator(".diagram a", has_text="inner").click()
        press(page, "CAS")
        expect(value(page, "pv")).to_have_text("60.0")  # 48/0.8


def test_a_thermostat_is_turned_off_only_after_a_question(visit):
    boiler = {"type": "on_off", "pv": "room.y", "setpoint": 90, "hysteresis": 1}
    room = transfer("0.3/(60s+1)", "boiler.out", offset=20)  # a PV under 10 would widen the scale
    system = config(plant={"room": room}, block={"boiler": boiler})
    with Site(system) as site:
        page = visit(site.address, "boiler")
        press(page, "OFF")
        press(page, "Cancel")
        enter(page, "Setpoint", "80")
        expect(value(page, "sp")).to_have_text("80.00")
        assert site.setting("boiler", "mode") == "auto"
        press(page, "OFF")
        press(page, "Turn off")
        expect(mode(page)).to_have_text("OFF")
        expect(value(page, "out")).to_have_text("OFF")


def test_the_trend_pauses_zooms_and_downloads(visit):
    with Site(oven()) as site:
        site.operate("TIC1", setpoint=145)
        page = visit(site.address, "TIC1")
        expect(value(page, "pv")).to_have_text("145.0")
        span, moment = page.locator(".trend .span"), page.locator(".moment")
        expect(span).to_have_text("10 min")
        press(page, "Zoom in")
        press(page, "Zoom in")
        expect(span).to_have_text("2 min")
        press(page, "Pause")
        expect(moment).to_contain_text("PAUSED")
        site.operate("TIC1", setpoint=100)
        expect(value(page, "pv")).to_have_text("100.0")
        expect(page.locator(".legend")).to_contain_text("SP145.0 °C")

        box = page.locator(".u-over").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 30)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 30, steps=3)
        page.mouse.up()
        expect(span).to_have_text(re.compile(r"^(29\.\d|30|30\.\d) s$"))

        press(page, "Go live")
        for _ in range(9):
            press(page, "Zoom out")
        with page.expect_download() as download:
            press(page, "Download CSV")
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
        (pv,) = site.past("TIC1.pv")
    assert download.value.suggested_filename == "ovens-TIC1.csv"
    assert float(rows[-1]["TIC1.sp"]) == 100
    assert [float(row["TIC1.pv"]) for row in rows] == pytest.approx(pv[: len(rows)], rel=1e-6)


def test_a_batch_is_started_held_and_aborted(visit):
    steps = [{"name": "wait", "until": "go"}, {"name": "<b>fill</b>", "set": {"v": 70}}]
    batch = {"type": "sequence", "inputs": {"go": "go.out"}, "outputs": {"v": 0}, "step": steps}
    go = {"type": "value", "value": False, "momentary": True}
    with Site(config(block={"go": go, "batch": batch})) as site:
        press(visit(site.address, "go"), "Press")
        page = visit(site.address, "batch")
        expect(page.locator(".steps [aria-current=step]")).to_have_text("<b>fill</b>")
        press(page, "Hold")
        expect(page.locator(".plate")).to_contain_text("held")
        press(page, "Abort")
        expect(page.locator(".plate td.live").filter(has_text="aborted")).to_be_visible()
        story = ["is aborted", "abort", "is held", "hold"]
        expect(page.locator(".journal li")).to_contain_text(story)
        press(page, "Start")
        expect(page.get_by_role("dialog")).to_contain_text("again from its beginning")


def test_a_latch_and_a_program_after_an_outage_say_how_they_stand(visit):
    blocks = {"k": {"type": "latch", "set": "x"}}
    blocks["p"] = {"type": "program", "start": 0, "segments": [{"to": 9, "over": 1e6}]}
    loop = {"pv": "x", "setpoint": "p.out", "pid": {"kc": 2}}
    system = config(input={"x": {"topic": "x", "stale_after": 1e6}}, block=blocks, loop={"L": loop})
    with Site(system) as site:
        page, runtime = visit(f"{site.url}#/block/k"), site.session.runtime
        out = page.locator(".ports td.live").first
        site.call(runtime.feed, "x", 1)
        expect(out).to_have_text("yes")
        expect(page.locator(".journal li")).to_contain_text(["is true"])
        site.call(runtime.fail, "x")
        expect(out).to_have_text("– – –")
        page.goto(f"{site.url}#/journal")
        expect(page.locator(".journal")).to_contain_text("Bad PV cleared")
        expect(page.locator(".journal")).not_to_contain_text("acknowledged")
        site.call(outage.recover, site.session.commands, 1e5)
        page.goto(f"{site.url}#/block/p")
        expect(page.locator(".plate")).to_contain_text("at the safe output until Start")
