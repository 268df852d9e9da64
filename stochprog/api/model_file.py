"""Opens what the command calls MODEL: an SMPS instance, or a Python file with `build()`."""

import contextlib
import os
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from stochprog.api.arguments import check_program
from stochprog.errors import InputError, ModelError, StochprogError


def open_model(model: str | os.PathLike[str], maximize: bool = False) -> Any:
    path = Path(model)
    if path.suffix.lower() != ".py":
        from stochprog.smps import read_smps

        return read_smps(path, maximize=maximize)
    program = call_from_file(path, "build")
    try:
        check_program(program)
    except ModelError as error:
        raise InputError(f"build() must return a program: {error}", path) from None
    if maximize and program.sense != "max":
        raise InputError("--maximize is for SMPS files; a Python model states its own sense", path)
    return program


def call_from_file(path: Path, function: str) -> Any:
    """Runs a user's file as Python would, and calls one of its functions. A fault there names its line."""
    if not path.is_file():
        raise InputError("there is no such file", path)
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output is for the result alone
            names = runpy.run_path(str(path), run_name=f"_user_{path.stem}")
            if not callable(names.get(function)):
                raise InputError(f"it has no function {function}()", path)
            return names[function]()
    except StochprogError:
        raise
    except SyntaxError as error:
        raise InputError(f"SyntaxError: {error.msg}", error.filename or path, error.lineno) from error
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        raise InputError(f"{type(error).__name__}: {error}", path, lines[-1] if lines else None) from error
    finally:
        sys.path.remove(folder)
