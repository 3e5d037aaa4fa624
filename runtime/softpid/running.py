"""`softpid.run`: a config on the wall clock, with the services that it asks for."""

import contextlib
import math
import threading
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

from softpid.config.devices import Address, broker_address, broker_option
from softpid.config.loading import ConfigLike, config_of
from softpid.config.model import Config
from softpid.engine.collector import uncollected
from softpid.errors import InputError, log
from softpid.io.lockstep import check_lockstep
from softpid.live.os_signals import keeping_hangups
from softpid.live.scan.priority import thread_setup
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Service
from softpid.live.supervisor import RunSummary, supervise
from softpid.live.time_of_day import telling_the_time


def run(
    config: ConfigLike,
    *,
    values: Mapping[str, object] | None = None,
    run_for: float | None = None,
    speed: float = 1.0,
    broker: str | None = None,
    history: str | Path | None = None,
    web: int | None = None,
    web_host: str = "127.0.0.1",
    priority: int | None = None,
    cpu: int | None = None,
    stop: threading.Event | None = None,
    lockstep: bool = False,
    timeout: float = 10.0,
    _services: Iterable[Service] = (),
) -> RunSummary:
    """Run a config live, and return the scan's statistics and each loop's scores.

    It ends after `run_for` seconds of wall-clock time, on SIGINT or SIGTERM, or when another
    thread sets `stop`, and then sends the safe outputs. Given a file's name, it reloads that file
    on SIGHUP. `values` are set by path, as with `load`; the rest are the options of `softpid run`.
    The result's `not_made_safe` lists the outputs whose safe value was refused or never left.
    In `lockstep`, a device that does not answer within `timeout` raises a ConnectionError.

    For example:

        summary = softpid.run("heated_tank.toml", run_for=0.2, speed=100, history="tank.db")
    """
    path = None if isinstance(config, Config | Mapping) else Path(config)
    with keeping_hangups() if path else contextlib.nullcontext():
        with uncollected():
            config = config_of(config, values)
        for name in (k for k, block in config.blocks.items() if history and block.is_from_script):
            raise InputError(f"{config.path_of(name)}: a history needs its class in a file")
        if run_for is not None and not 0 < run_for < math.inf:
            raise InputError(f"run_for: must be above 0 seconds, not {run_for}")
        if lockstep and not 0 < timeout < math.inf:
            raise InputError(f"timeout: must be above 0 seconds, not {timeout}")
        if lockstep:
            check_lockstep(config, speed)
        address, set_up = _address(config, broker), thread_setup(priority, cpu)

        services: list[Service] = []
        if history is not None:
            from softpid.history.record.recorder import recording

            services.append(partial(recording, Path(history)))
        if speed == 1 and not lockstep:
            services.append(telling_the_time)
        if path is not None:
            from softpid.live.reload import reloading

            services.append(partial(reloading, path.absolute(), dict(values or {})))
        if web is not None:
            from softpid.web.server import service as serving

            services.append(serving(web, web_host))
        if config.modbus:
            from softpid.io.modbus.service import on_modbus

            services.append(on_modbus)
        if lockstep:
            from softpid.io.mqtt.clock import in_lockstep

            address = address or broker_address("embedded")
            services.append(partial(in_lockstep, address, timeout, run_for))
        elif address:  # last in, so that the safe outputs go out before anything slow is closed
            from softpid.io.mqtt.link import linked

            services.append(partial(linked, address))
        elif config.has_topics:
            log.warning(
                "there is no [mqtt] table and no --broker, so no device is read or driven over MQTT"
            )
        pace = 1.0 if lockstep else speed
        with uncollected():
            runtime = Runtime(
                config, speed=pace, run_for=run_for, overrides=values or (), is_stepped=lockstep
            )
        return supervise(runtime, [*services, *_services], prepare_thread=set_up, stop=stop)


def _address(config: Config, broker: str | None) -> Address | None:
    if broker is None:
        return broker_address(config.mqtt.broker) if config.mqtt else None
    return broker_option(broker)
