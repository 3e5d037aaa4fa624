"""An output that sends a plain number is short for one that sends a `value` block."""

import re
from collections.abc import Mapping

from softpid.config.paths import match


def with_value_blocks(document: Mapping[str, object]) -> dict[str, object]:
    """Whatever is malformed is left as it is, for validation to explain."""
    section, home = match("output", document), match("block", document) or "block"
    outputs, blocks = document.get(section or "output"), document.get(home, {})
    if not (section and isinstance(outputs, dict) and isinstance(blocks, dict)):
        return dict(document)
    outputs, blocks = dict(outputs), dict(blocks)
    for name, table in outputs.items():
        key = match("from", table) if isinstance(table, dict) else None
        if key and isinstance(table[key], int | float):
            block, note = re.sub(r"\W", "_", name)[:50] + "_value", f"sent by output.{name}"[:200]
            while block in blocks and not _has_note(blocks[block], note):
                block += "_"
            blocks[block] = {"type": "value", "value": table[key], "description": note}
            outputs[name] = table | {key: f"{block}.out"}
    return {**document, section: outputs} | ({home: blocks} if blocks else {})


def _has_note(table: object, note: str) -> bool:
    return isinstance(table, dict) and table.get("description") == note
