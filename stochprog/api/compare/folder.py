"""The folder that a comparison is written to as it goes, and resumed from."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from stochprog.errors import InputError
from stochprog.files import write_atomically
from stochprog.report.comparison import RESULTS_FILE, Comparison
from stochprog.report.comparison_file import read_rows, write_rows
from stochprog.report.comparison_rows import Row

_OTHERS_FILE = "other-runs.csv"
Key = tuple[str, str, int, str]


def key(row: Row) -> Key:
    return row.model, row.setup, row.seed, row.settings


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps a second comparison from writing to it at the same time."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be made a folder: {error.strerror}", folder) from error
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            try:
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError("another comparison is writing to this folder", folder) from None
            except OSError:  # some network file systems have no locks
                pass
        yield


def finished_runs(folder: Path, planned: Sequence[Row]) -> dict[Key, Row]:
    """The planned runs that the folder has. Its other runs move to a file of their own, for another day."""
    stored = {
        key(row): row
        for name in (_OTHERS_FILE, RESULTS_FILE)
        if (folder / name).exists()
        for row in read_rows(folder / name)
        if row.status != "interrupted"
    }
    everything = list(stored.values())
    finished = {key(row): stored.pop(key(row)) for row in planned if key(row) in stored}
    if stored:  # in this order, each row is in some file whenever the process may die
        write_rows(everything, folder / _OTHERS_FILE)
    write_rows(list(finished.values()), folder / RESULTS_FILE)
    if stored:
        write_rows(list(stored.values()), folder / _OTHERS_FILE)
    else:
        (folder / _OTHERS_FILE).unlink(missing_ok=True)
    return finished


def write_summaries(comparison: Comparison, folder: Path) -> None:
    from stochprog.report.page import write_page

    write_atomically(folder / "summary.md", comparison.to_markdown())
    write_atomically(folder / "summary.tex", comparison.to_latex())
    write_page(comparison, folder / "report.html")
