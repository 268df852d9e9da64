"""The numbers of a core file that a stoch file can make random."""

import math
import re
from typing import NamedTuple

from stochprog.smps.core_file import Core
from stochprog.smps.text import Lines, quote
from stochprog.smps.time_file import Periods

BOUND_KINDS = ("UP", "LO", "FX", "UI", "LI")


class Place(NamedTuple):
    kind: str
    """`entry` (a coefficient, costs too), `rhs`, `range`, `UP`, `LO` or `FX`.

    Once its sign is known, a range becomes the widths `below` and `above` the right-hand side.
    """
    row: int = -1
    column: int = -1


class Places:
    """Finds places by the names on a stoch line, and says what the core and time files hold for them."""

    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self._found: dict[tuple[str, str], Place] = {}

    def starts_bound(self, fields: list[str]) -> bool:
        """Whether the line is `type set column ...`, not `column row ...`."""
        if fields[0].upper() not in BOUND_KINDS:
            return False
        return self.core.columns.get(fields[0]) is None or self.core.rows.get(fields[1]) is None

    def bound(self, kind: str, column: str, lines: Lines) -> Place:
        position = self.core.columns.find(column, lines)
        if position in self.core.semicontinuous:
            raise lines.error(f"the semicontinuous column {quote(column)} cannot have a random bound")
        return Place({"UI": "UP", "LI": "LO"}.get(kind.upper(), kind.upper()), column=position)

    def find(self, first: str, row: str, lines: Lines) -> Place:
        place = self._found.get((first, row))
        if place is None:
            if self.core.rows.get(row) is None and row.upper() == self.core.set_names.get("BOUNDS"):
                place = self._bound_as_in_core(first, lines)
            else:
                place = self._resolve(first, self.core.rows.find(row, lines), lines)
            self._found[first, row] = place
        return place

    def _bound_as_in_core(self, name: str, lines: Lines) -> Place:
        """mpi-sppy's form names a column and the BOUNDS set, and leaves the bound's type to the core."""
        column = self.core.columns.find(name, lines)
        lower, upper = self.core.lower.get(column), self.core.upper.get(column)
        if (lower is None) != (upper is None):
            return self.bound("UP" if lower is None else "LO", name, lines)
        if lower is not None and lower == upper:
            return self.bound("FX", name, lines)
        raise lines.error(
            f"the core file does not say which bound of {quote(name)} this is; "
            "write UP, LO or FX, then the set's name, the column and the value"
        )

    def _resolve(self, first: str, row: int, lines: Lines) -> Place:
        core, word = self.core, first.upper()
        column = core.columns.get(first)
        kind = {core.set_names.get("RANGES"): "range", core.set_names.get("RHS"): "rhs"}.get(word)
        if column is not None and (
            kind is None or (first in core.columns.positions and core.entry(row, column) is not None)
        ):
            if core.row_types[row] != "N" and self.periods.of_row[row] < self.periods.of_column[column]:
                name = quote(core.rows.names[row])
                raise lines.error(f"the column {quote(first)} is of a later period than the row {name}")
            return Place("entry", row, column)
        if kind is None and (
            word == "RHS" or ("RHS" not in core.set_names and re.fullmatch(r"RHS.*|RIGHT|B", word))
        ):
            kind = "rhs"
        if kind is None and word in ("RANGE", "RANGES", "RNG"):
            kind = "range"
        if kind is None:
            raise lines.error(f"{quote(first)} is not a column of the core file, nor its RHS or RANGES set")
        if kind == "range" and core.row_types[row] == "N":
            raise lines.error(
                f"the row {quote(core.rows.names[row])} is of type N, so it cannot have a range"
            )
        return Place(kind, row)

    def value(self, place: Place) -> float:
        """The core's own number."""
        core = self.core
        if place.kind == "entry":
            position = core.entry(place.row, place.column)
            return 0.0 if position is None else float(core.entry_values[position])
        if place.kind == "rhs":
            return core.rhs.get(place.row, 0.0)
        if place.kind == "range":
            return core.ranges.get(place.row, 0.0 if core.row_types[place.row] == "E" else math.inf)
        return (
            core.upper.get(place.column, math.inf)
            if place.kind == "UP"
            else core.lower.get(place.column, 0.0)
        )

    def constrains(self, place: Place) -> bool:
        """A constraint's data must be known in its own period; a cost may come to light later."""
        return place.row < 0 or self.core.row_types[place.row] != "N"

    def stage(self, place: Place) -> int:
        if place.row >= 0 and self.constrains(place):
            return int(self.periods.of_row[place.row])
        return int(self.periods.of_column[place.column]) if place.column >= 0 else len(self.periods.names) - 1

    def label(self, place: Place) -> str:
        """The name of the random entry: `ROW`, `COLUMN:ROW`, `UP:COLUMN` and so on."""
        row, column = self.core.rows.names[place.row], self.core.columns.names[place.column]
        if place.kind in BOUND_KINDS:
            return f"{place.kind}:{column}"
        return {"rhs": row, "entry": f"{column}:{row}"}.get(place.kind, f"{place.kind.upper()}:{row}")
