"""Make up for a damaged checkpoint from the other records of its run."""

import json
import sqlite3
from typing import Any

from softpid.engine.legend import Memory
from softpid.engine.memory import Write
from softpid.history import schema
from softpid.history.record import pending

Checkpoint = dict[str, Any]  # a row, with its run's name, tick_length, legend and config


def rebuilt(db: sqlite3.Connection, name: str) -> Checkpoint | None:
    """In a checkpoint's form: the last image, with the commands and the trips that followed it."""
    image = db.execute(
        "SELECT i.*, name, tick_length, legend, "
        "(SELECT config FROM configs WHERE run = i.run ORDER BY revision DESC) AS config "
        "FROM images i JOIN runs USING (run) WHERE name = ? ORDER BY run DESC, tick DESC LIMIT 1",
        (name,),
    ).fetchone()
    if image is None:
        return None
    numbers, since = schema.unpack(image["memory"]), (image["run"], image["tick"])
    memory = Memory.split(json.loads(image["legend"]), numbers)
    journal = "SELECT entries FROM journal WHERE run = ? AND tick >= ? ORDER BY tick"
    for (blob,) in db.execute(journal, since).fetchall():
        entries = schema.unpack(blob).reshape(4, -1).T.tolist()
        writes = (Write(int(group), int(index), value) for _, group, index, value in entries)
        pending.apply(memory, (write for write in writes if write.group != schema.MISSED))
    trips = db.execute(
        "SELECT block, change = 'raised' FROM alarms WHERE run = ? AND alarm = 'trip' "
        "AND change != 'acknowledged' ORDER BY tick",
        (image["run"],),
    )
    latched = dict(trips.fetchall())
    for block, view in memory.views():
        if block in latched and "trip.latched" in view.legend["cells"]:
            view.set_cells({"trip.latched": latched[block]})
    return dict(image) | {"memory": schema.pack(numbers)}
