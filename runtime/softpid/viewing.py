"""How results show themselves at a prompt and in a notebook, and become data frames."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas

MOST_ROWS, MOST_COLUMNS = 30, 10

Rows = Sequence[Mapping[str, object]]


def scalars(values: Mapping[str, object]) -> dict[str, object]:
    """The entries that fit into a cell of a table."""
    plain = (str, int, float, type(None))
    return {k: value for k, value in values.items() if isinstance(value, plain) and k[0] != "_"}


def data_frame(data: Any, index: str | None = None) -> "pandas.DataFrame":
    import pandas

    frame = pandas.DataFrame(data)
    return frame.set_index(index) if index in frame else frame


class Viewed:
    """It has a title and a small table that sum it up."""

    def _view(self) -> tuple[str, Rows]:
        raise NotImplementedError

    def to_frame(self) -> "pandas.DataFrame":
        """As a pandas data frame."""
        return data_frame(self._view()[1], "loop")

    def _cells(self) -> tuple[str, list[list[str]]]:
        title, rows = self._view()
        keys = [*dict.fromkeys(key for row in rows for key in row)]
        cells = [keys, *([_shown(row.get(key)) for key in keys] for row in rows[:MOST_ROWS])]
        if len(rows) > MOST_ROWS:
            title += f"; the first {MOST_ROWS} of {len(rows):,} rows"
        is_wide = len(keys) > MOST_COLUMNS and len(rows) < MOST_COLUMNS
        return title, [*map(list, zip(*cells, strict=True))] if is_wide else cells

    def __repr__(self) -> str:
        title, cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
        return "\n".join([title, *lines]).rstrip()

    def _repr_html_(self) -> str:
        title, cells = self._cells()
        rows = (_row("td" if i else "th", row) for i, row in enumerate(cells))
        return f"<p>{escape(title)}</p><table>{''.join(rows)}</table>"


if TYPE_CHECKING:

    class Columns(Viewed, Mapping[str, NDArray[Any]]): ...

else:

    class Columns(Viewed, Mapping, dict):
        """Arrays by name. pandas takes only a dict for columns; of another mapping, the keys."""

        __ne__ = object.__ne__


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"


def _shown(value: object) -> str:
    return "-" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
