"""A sweep's CSV file, which grows a chunk at a time and only ever ends in a whole row."""

import csv
import io
import os
from pathlib import Path

from softpid.errors import InputError
from softpid.studies.sweep.chunk import ChunkResult
from softpid.studies.sweep.plan import Values
from softpid.studies.sweep.settling import STATUSES


class RowFile:
    """An older file of the same name is left alone until there are rows to put in its place."""

    def __init__(self, path: Path, header: list[str]) -> None:
        self.path = path
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(header)
        self.header = line.getvalue()
        self.file: io.FileIO | None = None
        self.size = 0
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path}: cannot write it; name a file in a folder that you may write")

    def append(self, first: int, values: Values, outcome: ChunkResult) -> None:
        count = len(outcome.status)
        numbers = [*values.values(), *outcome.scores.reshape(-1, count)]
        columns = [map(repr, column.tolist()) for column in numbers]
        statuses = map(STATUSES.__getitem__, outcome.status.tolist())
        rows = zip(map(str, range(first, first + count)), *columns, statuses, strict=True)
        # A Python loop, so that the threads which run the next chunks get the lock now and then.
        text = "".join([",".join(row) + "\n" for row in rows]).replace(",nan", ",")
        left = memoryview((text if self.size else self.header + text).encode())
        try:
            self.file = self.file or io.FileIO(self.path, "w")
            total = len(left)
            while left:
                left = left[self.file.write(left) :]
            self.size += total
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot write it: {error.strerror}; it holds {first:,} runs"
            ) from None

    def close(self) -> None:
        if self.file:
            with self.file:
                if self.path.is_file():
                    self.file.truncate(self.size)  # what Ctrl-C or a full disk cut short
