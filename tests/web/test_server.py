import asyncio
import base64
import json
import logging
import math
import socket

import aiohttp
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from softpid.errors import InputError
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session
from softpid.web import browser_socket, server
from support import config
from web.rig import TOKEN, Bench, access, in_event_loop, oven


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@in_event_loop
async def test_healthz_follows_the_scan():
    async with Bench(oven()) as bench:
        assert await bench.get("/healthz") == (503, '{"status": "starting"}')
        bench.tick()
        bench.now += 2.9  # a tick of 1 s, and 2 s of grace
        assert await bench.get("/healthz") == (200, '{"status": "ok"}')
        bench.now += 0.2
        assert await bench.get("/healthz") == (503, '{"status": "stalled"}')
        assert ("softpid_loop_pv", "TIC1") not in samples((await bench.get("/metrics"))[1])
        bench.tick()
        assert (await bench.get("/healthz"))[0] == 200


@in_event_loop
async def test_metrics():
    async with Bench(oven(["A", "B"])) as bench:
        bench.session.broker_state = "connecting"
        bench.session.commands.inject("loop.B.sensor.fault", "open_wire", "test")
        for second in (0, 1, 4):
            bench.session.runtime.wake(second * 10**9 + 200_000)
        found = samples((await bench.get("/metrics"))[1])
    assert found["softpid_ticks_total",] == 3
    assert found["softpid_missed_ticks_total",] == 2
    assert found["softpid_lateness_seconds", "0.5"] == pytest.approx(200e-6, rel=0.1)
    assert found["softpid_broker_connected",] == 0
    assert found["softpid_loop_pv", "A"] == pytest.approx(120)
    assert found["softpid_loop_out", "A"] == pytest.approx(40)
    assert math.isnan(found["softpid_loop_pv", "B"])
    assert (found["softpid_loop_quality", "B"], found["softpid_loop_out", "B"]) == (2, 5)


@in_event_loop
async def test_metrics_follow_the_conventions_of_prometheus():
    async with Bench(oven()) as bench:
        bench.session.runtime.wake(200_000)
        text = (await bench.get("/metrics"))[1]
    for family in text_string_to_metric_families(text):
        assert family.documentation and family.samples
        for sample in family.samples:
            assert ("quantile" in sample.labels) == (family.type == "summary")
            assert sample.name.endswith("_total") == (family.type == "counter")
            assert not sample.name.endswith(("_sum", "_count", "_bucket", "_us", "_ms"))


@in_event_loop
async def test_a_missed_tick_is_pointed_out_for_a_minute():
    async with Bench(oven()) as bench:
        for second in (0, 3):
            bench.session.runtime.wake(second * 10**9)
        assert bench.hub.board.look().status["health"]["missed_lately"]
        bench.now += 61
        assert not bench.hub.board.look().status["health"]["missed_lately"]


@in_event_loop
async def test_on_another_interface_data_needs_the_token():
    async with Bench(oven(), access("0.0.0.0")) as bench:
        bench.tick()
        for path in ("/metrics", "/trend.csv?block=TIC1"):
            assert (await bench.get(path))[0] == 401
            assert (await bench.get(path, Authorization="Bearer wrong"))[0] == 401
            assert (await bench.get(path, Authorization=f"Bearer {TOKEN}"))[0] == 200
        page = await bench.page(token=None)
        assert page.greeting["type"] == "refused"
        assert (await page.socket.receive(30)).type == aiohttp.WSMsgType.CLOSE


@in_event_loop
async def test_every_route_checks_host_and_origin():
    async with Bench(oven()) as bench:
        for path in ("/", "/static/app.js", "/socket", "/healthz", "/metrics", "/trend.csv"):
            assert (await bench.get(path, Host="other.example"))[0] == 403
            assert (await bench.get(path, Origin="http://other.example"))[0] == 403
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await bench.client.ws_connect("/socket", origin="http://other.example")
        async with bench.client.get("/", headers={"Origin": bench.url}) as response:
            assert "frame-ancestors 'none'" in response.headers["Content-Security-Policy"]
        assert (await bench.get("/static/..%2Fserver.py"))[0] == 404


@in_event_loop
async def test_writes_take_the_command_path_and_need_the_token():
    async with Bench(oven()) as bench:
        heard = []
        bench.session.commands.listeners.append(heard.append)
        viewer, operator = await bench.page(token=None), await bench.page()
        for write in [("operate", "TIC1", {"kc": 7}), ("inject", "plant.oven_TIC1.offset", 25)]:
            assert "needs the token" in (await viewer.write(*write))["error"]
            assert (await operator.write(*write))["ok"]
        assert [reply["origin"] for reply in heard] == ["web 127.0.0.1"] * 2
        for write in [
            ("operate", "TIC1", {"setpoint": math.nan}),
            ("operate", "TIC1", {"setpoint": 10**400}),
            ("operate", "TIC1", {"mode": ["manual"]}),
            ("operate", "TIC1", None),
            ("operate", "nobody", {"setpoint": 100}),
            ("inject", "loop.TIC1.pid.kc", 1),
            ("inject", "plant.oven_TIC1.offset", math.inf),
            ("inject", "", {}),
        ]:
            assert not (await operator.write(*write))["ok"], write
        bench.tick()
        assert bench.session.commands.value("TIC1", "pid.kc") == 7
        assert bench.session.commands.value("TIC1", "setpoint") == 120


@in_event_loop
async def test_an_unreadable_message_ends_only_its_own_socket(caplog):
    watch = {"type": "watch", "block": "TIC1"}
    unreadable = ["{", "[]", "[" * 2000, "x" * 5000, '{"type": "halt"}']
    unreadable += [json.dumps(watch | {"trend": {"span": span}}) for span in (0, math.nan, "1")]
    async with Bench(oven()) as bench:
        bench.tick()
        bystander = await bench.page()
        for text in unreadable:
            page = await bench.page()
            await page.socket.send_str(text)
            assert (await page.socket.receive(30)).type == aiohttp.WSMsgType.CLOSE
        _, writer = await asyncio.open_connection("127.0.0.1", bench.port)
        writer.write(f"GET / HTTP/1.1\r\nAuthorization Bearer {TOKEN}\r\n\r\n".encode())
        await _.read()
        writer.close()
        assert (await bystander.update())["scan"] == "running"
        for trend in ({"span": 1e12}, {"span": 1e-5, "end": -1e15}, {"span": 9, "end": 1e15}):
            assert "trend" in await (await bench.page(block="TIC1", trend=trend)).update()
        assert "block" not in await (await bench.page(block="nobody")).update()
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert TOKEN not in caplog.text


@in_event_loop
async def test_a_stuck_browser_is_sent_one_update_and_then_dropped(monkeypatch):
    async with Bench(oven()) as bench:
        bench.tick()
        lively = await bench.page()
        await lively.update()
        await lively.update()
        monkeypatch.setattr(browser_socket, "PATIENCE", 1.0)
        stuck = await bench.page()
        await stuck.socket.send_json({"type": "next"})
        await bench.client.ws_connect("/socket")  # this one never even says hello
        await until(lambda: len(bench.server.connections) == 1)
        monkeypatch.undo()
        assert [message.json()["type"] async for message in stuck.socket] == ["catalog", "update"]
        bench.tick(5)
        assert (await lively.update())["t"] == 5


@in_event_loop
async def test_the_number_of_pages_is_limited(monkeypatch):
    monkeypatch.setattr(server, "MOST_PAGES", 2)
    async with Bench(oven()) as bench:
        first, _ = await bench.page(), await bench.page()
        with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
            await bench.page()
        await first.socket.close()
        await until(lambda: len(bench.server.connections) == 1)
        assert (await bench.page()).greeting["may_write"]


@in_event_loop
async def test_a_reading_that_is_not_good_is_shown_nowhere():
    system = config(
        input={"probe": {"topic": "probe", "stale_after": 5}},
        loop={"TIC1": {"pv": "probe", "setpoint": 60, "pid": {"kc": 2}}},
        block={"watch": {"type": "alarm", "input": "probe", "alarms": {"high": 80}}},
    )
    async with Bench(system) as bench:
        bench.tick(2)
        bench.session.runtime.feed("probe", 57.25)
        bench.tick(10)
        for block in system.blocks:
            update = await (await bench.page(block=block, trend={"span": 60.0})).update()
            assert update["trend"]["pens"][0] == [None] * 2 + [57.25] * 6 + [None] * 4
            assert "57.25" not in json.dumps([update["block"], update["wiring"]])
            assert not update["layout"]["block"]["sensors"]  # a real one cannot be made to fail
        board = (await (await bench.page()).update())["board"]
        assert 57.25 not in np.frombuffer(base64.b64decode(board), "<f4")


@in_event_loop
async def test_a_reload_reaches_open_pages():
    async with Bench(oven()) as bench:
        bench.tick()
        page = await bench.page()
        await page.update()
        bench.session.reloaded(oven(description="Curing oven"))
        assert "layout" in await page.update()
        assert page.catalog["blocks"][1]["description"] == "Curing oven"


@in_event_loop
async def test_the_service_prints_its_address_and_explains_a_busy_port(capsys, monkeypatch):
    monkeypatch.setenv("SOFTPID_WEB_TOKEN", TOKEN)
    session = Session(Runtime(oven()))
    async with server.service(0)(session) as address:
        assert address.startswith("http://127.0.0.1:")
        assert address.endswith(TOKEN)
        assert address in capsys.readouterr().err
    with socket.create_server(("127.0.0.1", 0)) as busy, pytest.raises(InputError, match="in use"):
        async with server.service(busy.getsockname()[1])(session):
            pass
    with pytest.raises(InputError, match="not a port"):
        server.service(70000)
    session.runtime.close()
