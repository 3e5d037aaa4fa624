"""A JSON Schema of the config file, for editors."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaValue, models_json_schema

from softpid.blocks.block import Block
from softpid.blocks.catalog import BLOCKS
from softpid.config.model import Config
from softpid.config.plant_files import block_for
from softpid_plants import MODELS


def schema() -> JsonSchemaValue:
    """What an editor can know of a config. `softpid check` knows more.

    For example:

        print(list(softpid.schema()["properties"]))
    """
    plants = {name: block_for(model) for name, model in MODELS.items()}
    models: dict[type[BaseModel], None] = dict.fromkeys(
        [Config, *plants.values(), *BLOCKS.values()]
    )
    links, whole = models_json_schema([(model, "validation") for model in models])
    definitions = _without_nulls(whole["$defs"])
    config = definitions.pop("Config")

    def by_kind(
        key: str, kinds: Mapping[str, type[Block]], other: list[dict[str, str]]
    ) -> JsonSchemaValue:
        cases = [
            {"if": {"properties": {key: {"const": kind}}}, "then": links[model, "validation"]}
            for kind, model in kinds.items()
        ]
        choices = {"anyOf": [{"enum": list(kinds)}, *other]}
        return {"type": "object", "required": [key], "properties": {key: choices}, "allOf": cases}

    own_file = [{"type": "string", "pattern": r"\.py(:\w+)?$"}]
    config["properties"]["plant"]["additionalProperties"] = by_kind("model", plants, own_file)
    config["properties"]["block"]["additionalProperties"] = by_kind("type", BLOCKS, own_file)
    for unused in ("PlantBlock", "Block"):
        definitions.pop(unused, None)
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "softpid config"}
    return {**head, **config, **head, "$defs": definitions}


def _without_nulls(node: object) -> Any:
    """TOML has no null: an optional key is simply left out."""
    if isinstance(node, list):
        return [_without_nulls(item) for item in node if item != {"type": "null"}]
    if not isinstance(node, dict):
        return node
    kept = {k: _without_nulls(v) for k, v in node.items() if v is not None}
    if isinstance(kept.get("title"), str):
        del kept["title"]
    if len(kept.get("anyOf", ())) == 1:
        kept |= kept.pop("anyOf")[0]
    return kept
