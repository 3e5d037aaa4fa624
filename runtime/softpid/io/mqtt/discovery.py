"""Home Assistant's discovery messages: one device, whose entities come and go with the file."""

import re
import zlib
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import NamedTuple

from softpid.config.devices import Mqtt
from softpid.config.model import Config
from softpid.io.mqtt.entities import Entities, Entity
from softpid.io.mqtt.payloads import Unreadable, document_of, find, to_json


class Announcement(NamedTuple):
    payload: str
    retain: bool


def identifier(text: str) -> str:
    """Home Assistant takes few characters. The checksum keeps changed names apart."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", text)
    return plain if plain == text else f"{plain}_{zlib.crc32(text.encode()):08x}"


class Discovery:
    """What to send on `topic`. The message retained there tells what an earlier run announced."""

    def __init__(self, name: str, settings: Mqtt, published: list[str]) -> None:
        self.name, self.settings, self.published = name, settings, published
        self.device = "softpid_" + identifier(name)
        self.topic = f"{settings.discovery_prefix}/device/{self.device}/config"
        # A file that never speaks of discovery may have no right to subscribe to that topic.
        self.listens = "discovery" in settings.model_fields_set
        self._known: set[tuple[str, str]] = set()  # each key and platform that was ever announced

    def announce(self, config: Config) -> Iterator[Announcement]:
        if not self.settings.discovery:
            return
        present = self._components(config)
        now = {(key, str(entity["platform"])) for key, entity in present.items()}
        self._known |= now
        # Leaving an entity out does not remove it; naming its platform alone does. What changes
        # goes first, as Home Assistant stops reading at an entity that it is still setting up.
        gone = {key: {"platform": platform} for key, platform in sorted(self._known - now)}
        if gone:
            staying = {key: entity for key, entity in present.items() if key not in gone}
            yield Announcement(self._payload(gone | staying), retain=False)
        replaced = {key: present[key] for key in gone if key in present}
        yield Announcement(self._payload(replaced | present), retain=True)

    def answer_retained(self, config: Config, payload: bytes) -> Iterator[Announcement]:
        try:
            components = find(document_of(payload.decode(errors="replace")), "components")
            if not isinstance(components, dict):
                return
            before = {(key, str(find(e, "platform"))) for key, e in components.items()}
        except Unreadable:
            return
        if not self.settings.discovery:
            yield Announcement("", retain=True)
        elif not before <= self._known:
            self._known |= before
            yield from self.announce(config)

    def _components(self, config: Config) -> dict[str, Entity]:
        components = {}
        for name in self.published:
            for label, entity in Entities(config, self.settings, name).by_label().items():
                key = f"{identifier(name)}_{label.lower().replace(' ', '_')}"
                names = {"name": f"{name} {label}", "unique_id": f"{self.device}_{key}"}
                components[key] = entity | names
        return components

    def _payload(self, components: Mapping[str, object]) -> str:
        return to_json(
            {
                "device": {"identifiers": [self.device], "name": self.name, "model": "softpid"},
                "origin": {"name": "softpid", "sw_version": version("softpid")},
                "availability_topic": f"softpid/{self.name}/status",
                "components": components,
            }
        )
