"""Reading a file of readings."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from rkf.support.matrices import choice
from rkf_companion.tables.cells import splittings
from rkf_companion.tables.dates import ORDERS
from rkf_companion.tables.gaps import Missing
from rkf_companion.tables.table import LayoutError, Readings, Report, Table


def read_readings(
    path: str | Path,
    sensors: int | None = None,
    *,
    columns: Sequence[str] | None = None,
    time_column: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_rows: int | None = None,
    blank_rows: str | None = None,
    missing: Missing = None,
    date_order: str | None = None,
    untimed: bool = False,
    report: Callable[[Report], object] | None = None,
) -> Readings:
    """Read delimited text or an .xlsx workbook, with one row a step, oldest first.

    The layout is detected, so only ``path`` is needed and the rest default to None or False.
    Where a file can be read in two ways, the error names the option that settles it, as the
    command line spells it: ``--time-column`` is ``time_column``.

    Args:
        path: The file.
        sensors: How many columns of readings to expect; it tells a numeric time column apart.
        columns: The sensors' columns, by heading or by number from 1.
        time_column: By heading or number, several with commas between them, or "none".
        delimiter: One character, "tab" or "space".
        decimal: "." or ",".
        encoding: Of a text file, such as "cp1251".
        sheet: Of a workbook.
        skip_rows: How many lines stand above the first row of readings.
        blank_rows: "skip" them, or take each for a step with all readings "missing".
        missing: A number or mark that stands for no reading, or a list of them. With "none", a
            customary fill value such as -999 is kept as a reading, and not refused.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        untimed: True takes a row with readings and an empty time for a step. Otherwise it may be
            a total: it is refused at an end of the table, and draws a warning elsewhere.
        report: Is given what was read; its ``summary`` is the line that ``rkf filter`` prints.

    Returns:
        The `Readings`. Rows that run newest first are turned round. That draws a warning, as do
        uneven times, and any line that is left out but might have been a reading.

    Raises:
        ValueError: If the file can be read in two ways, a cell is no number, the times run both
            ways, or there is more than 100 MB of text.
        FileNotFoundError: If there is no such file.

    Notes:
        Cost: in proportion to the file's size. Text takes about 20 times its size in memory.

        The manual has the rules in :doc:`/book/own-data`.

    See Also:
        `read_field` for a field on a grid, and `load_model`.

    Example:
        A file with a title, semicolons, decimal commas and a gap needs no options.

        >>> from pathlib import Path
        >>> lines = ["Pond", "date;level", "13.03.2021;4,5", "14.03.2021;", "15.03.2021;9"]
        >>> _ = Path("pond.csv").write_text("\\n".join(lines))
        >>> rkf.io.read_readings("pond.csv").values.ravel()
        array([4.5, nan, 9. ])
    """
    choice("--decimal", decimal, None, ".", ",")
    choice("--blank-rows", blank_rows, None, "skip", "missing")
    choice("--date-order", date_order, None, *ORDERS)
    faults: list[LayoutError] = []
    most = 0
    for mark, rows in splittings(Path(path), delimiter, encoding, sheet):
        try:
            table = Table(rows, skip_rows, missing)
            if 2 * len(table.rows) <= most:  # not the table that the last delimiter found
                continue
            most = len(table.rows)
            table.choose(sensors, columns, time_column)
            if mark == "," and not (delimiter or time_column or decimal == "."):
                table.check_commas(sensors, decimal, bool(columns))
            found = table.read(mark, decimal, blank_rows, date_order, untimed)
        except LayoutError as error:  # another delimiter may fit
            faults.append(error)
            most = most or 2
            continue
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if faults and mark == " " and table.width == 1 and not table.header and not decimal:
            table.notes.append("the commas are read as decimal marks; see --delimiter")
        for note in table.notes:
            warnings.warn(f"{path}: {note}", stacklevel=2)
        if report:
            report(table.report)
        return found
    raise ValueError(f"{path}: {faults[0]}")
