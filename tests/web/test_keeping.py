"""Seeing what has happened, and keeping what was tuned, in a real browser."""

import json
import re
import signal

import pytest
from playwright.sync_api import expect

import softpid
from support import config, transfer
from support.broker import wait_until
from support.rig import process, written
from web.rig import Site, oven
from web.test_operating import enter, press, value

FILE = """\ufeff# The oven\r
tick = "1 s"\r
[plant.p]\r
model = "transfer"\r
paths = { u = "2.5/(20s+1)" }\r
inputs = { u = "TIC1.out" }\r
[loop.TIC1]\r
pv = "p.y"\r
setpoint = 40   # for bread\r
pid = { kc = 3, ti = "0.5 min" }  # by hand\r
"""


def entries(page):
    return page.locator(".journal li")


def test_a_trip_is_asked_about_and_is_in_the_journal_and_on_the_trend(visit):
    with Site(oven()) as site:
        page = visit(site.address, "TIC1")
        enter(page, "Setpoint", "195")
        expect(page.get_by_role("dialog")).to_contain_text("trip limit of 190 °C")
        press(page, "Cancel")
        assert site.setting("TIC1", "setpoint") == 120
        enter(page, "Setpoint", "195")
        press(page, "Set it")
        expect(entries(page).filter(has_text="Trip raised")).to_contain_text(
            re.compile(r"PV +19\d")
        )
        expect(value(page, "p")).to_have_text("– – –")
        expect(page.locator(".plots")).to_have_attribute("data-marks", "4")
        page = visit(f"{site.url}#/journal")
        page.get_by_role("searchbox").fill("setpoint")
        expect(entries(page)).to_have_text([re.compile(r"TIC1setpoint 195 \(was 120\)from web")])


def test_the_journal_outlives_a_restart(visit, tmp_path):
    file, history = (
        written(tmp_path, oven(setpoint=175, pid={"kc": 3, "ti": 20, "bias": 40})),
        tmp_path / "h.db",
    )
    with process("run", file, "--history", history, "--speed", 100, "--for", 0.6) as child:
        child.communicate()
    with process("run", file, "--history", history, "--web", 0) as child:
        address = next(filter(None, (re.search(r"http://[\d.:]+/", k) for k in child.stderr)))[0]
        page = visit(f"{address}#/journal")
        story = ["High stands at the start", "the run starts", r"High raised.*PV about 1[78]\d"]
        expect(entries(page)).to_contain_text([*map(re.compile, story)])
        child.send_signal(signal.SIGTERM)


COUNT_BEEPS = """const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function () {
  window.beeps = (window.beeps ?? 0) + 1; start.call(this); }"""


def test_an_alarm_sounds_until_it_is_shelved_and_still_trips(visit):
    alarms = {"high": 100, "high_high": 110, "delay": 0, "trip": ["low"], "low": 60}
    with Site(oven(alarms=alarms)) as site:
        page, guest = visit(site.address, "TIC1"), visit(site.url, "TIC1")
        expect(guest.get_by_role("button", name="Shelve", exact=True)).to_be_disabled()
        guest.evaluate(f"() => {{ {COUNT_BEEPS} }}")
        press(guest, "Sound")
        wait_until(lambda: guest.evaluate("window.beeps") > 1)
        for left in ("1 alarm", "2 shelved"):
            press(page, "Shelve")
            press(page, "Shelve it")
            expect(guest.locator("#summary")).to_contain_text(left)
        expect(page.locator(".standing")).to_contain_text("High high is shelved for 15 min")
        page.get_by_role("button", name="Unshelve").first.click()
        expect(guest.locator("#summary")).to_contain_text("1 alarm")
        site.call(site.server.hub.board.shelf.shelve, "TIC1", "low", 900, "test")
        site.operate("TIC1", setpoint=30)
        expect(page.locator(".plate .badge.danger")).to_have_text("TRIPPED")


def test_changed_values_are_marked_and_saved_with_the_files_comments(visit, tmp_path):
    (file := tmp_path / "oven.toml").write_bytes(FILE.encode())
    with Site(softpid.load(file)) as site:
        page = visit(site.address, "TIC1")
        enter(page, "Setpoint", "45,5")
        enter(page, "Gain Kc", "2")
        expect(page.locator(".field.unsaved .name")).to_have_text(["Setpoint", "Gain Kc"])
        expect(visit(site.url, "TIC1").get_by_role("button", name="Save to file")).to_be_disabled()
        file.write_bytes(FILE.replace("= 40", "= 90").encode())
        press(page, "Save to file"), press(page, "Save")
        expect(page.locator(".plate")).to_contain_text("oven.toml has been edited since")
        file.write_bytes(FILE.encode())
        press(page, "Save to file")
        site.operate("TIC1", ti=9)
        press(page, "Save")
        expect(page.locator(".plate")).to_contain_text("changed meanwhile")
        site.operate("TIC1", ti=30)
        expect(page.locator(".field.unsaved")).to_have_count(2)
        press(page, "Save to file")
        page.get_by_role("checkbox", name="setpoint").uncheck()
        press(page, "Save")
        expect(page.locator(".plate")).to_contain_text("Saved to the file.")
        expect(page.locator(".field.unsaved .name")).to_have_text(["Setpoint"])
        press(page, "Save to file"), press(page, "Save")
        expect(page.locator(".field.unsaved")).to_have_count(0)
        assert site.session.config.loop["TIC1"].setpoint == 45.5
    assert file.read_bytes().decode() == FILE.replace("= 40", "= 45.5").replace("kc = 3", "kc = 2")


def test_the_overview_has_sparklines_and_puts_a_cycling_loop_first(visit):
    system = oven(("A", "B")).with_values({"loop.B.pid": {"kc": 9, "ti": 4, "bias": 35}})
    with Site(system, speed=200) as site:
        page = visit(site.url)
        first = page.locator("tbody tr").first
        expect(first).to_contain_text(re.compile("^B.*CYCLING"))
        expect(first.locator(".sparkline path")).to_have_attribute("d", re.compile(r"^M.*(L.*){9}"))


def test_a_trend_of_chosen_signals(visit):
    with Site(oven(("A", "B"))) as site:
        page = visit(site.url, "A")
        page.get_by_role("link", name="Trend").click()
        press(page, "Remove A.sp")
        expect(page.locator(".legend b")).to_have_count(2)
        page.get_by_role("combobox", name="Signal").fill("b.PV")
        press(page, "Add")
        wanted = [re.compile(k) for k in (r"A.pv120.0 °C", r"B.pv120.0 °C", r"A.out40.0+ %", "run")]
        expect(page.locator(".legend > span")).to_have_text(wanted)
        with page.expect_download() as download:
            press(page, "Download CSV")
        assert download.value.path().read_text().startswith("time,A.pv,B.pv,A.out,clock")


def test_autotune_shows_its_fit_and_both_responses(visit):
    with Site(oven(pid={"kp": 6, "ki": 0.75}), speed=100) as site:
        page = visit(site.address, "TIC1")
        site.operate("TIC1", autotune="start")
        expect(page.get_by_role("progressbar")).to_be_visible()
        expect(page.locator(".fitted path")).to_have_count(2, timeout=60_000)
        now, proposed = (
            int(re.search(r"\d+", k)[0]) for k in page.locator("figcaption").all_inner_texts()
        )
        assert now > proposed + 10
        status = json.loads(json.dumps(site.call(site.session.commands.autotuning.status, "TIC1")))
        ki = float(page.locator("[data-proposed=ki]").inner_text())
        assert ki == pytest.approx(status["proposal"]["kc"] / status["proposal"]["ti"], rel=0.01)
        assert status["record"]["model"] == pytest.approx(status["record"]["pv"], abs=0.1)


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_devices_and_logic_on_a_phone(visit, scheme):
    loop = {"pv": "probe", "setpoint": 50, "pid": {"kc": 2}}
    system = config(
        input={"probe": {"topic": "t"}, "demand": {"topic": "d"}},
        plant={"p": transfer("1/(9s+1)", "demand")},
        output={"y": {"from": "p.y", "topic": "y"}},
        loop={"L": loop},
        block={
            "wish": {"type": "value", "value": True},
            "pump": {"type": "switch", "input": "wish.out"},
        },
        external={"plc": {"pv": "p.y", "out": "demand", "setpoint": 30}},
    )
    with Site(system, speed=5) as site:
        site.session.links["modbus.rack"] = "connection refused"
        page = visit(site.address, viewport={"width": 390, "height": 800}, color_scheme=scheme)
        for view, text in [
            ("block/L", "Tuning"),
            ("block/pump", "ON"),
            ("block/wish", "On"),
            ("block/plc", "OUT"),
            ("trend/L.pv", "L.pv"),
            ("journal", "Bad PV"),
        ]:
            page.goto(f"{site.url}#/{view}")
            expect(page.locator("main")).to_contain_text(text)
            expect(page.locator("main")).not_to_contain_text("mA")
            assert page.evaluate("document.documentElement.scrollWidth") == 390
        expect(page.locator("#health .abnormal")).to_contain_text(["connection refused"])
        red = int(
            re.search(r"\d+", page.evaluate("getComputedStyle(document.body).backgroundColor"))[0]
        )
        assert (red < 60) == (scheme == "dark")
