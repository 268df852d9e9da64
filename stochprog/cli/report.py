"""`stochprog report`."""

import argparse
from pathlib import Path

from stochprog.cli.files import saved_result
from stochprog.errors import InputError
from stochprog.report.comparison import RESULTS_FILE, Comparison
from stochprog.report.page import write_page


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="a saved result, or a comparison's folder or results.csv")
    add("--out", required=True, metavar="PAGE", help="the HTML file to write")


def run(arguments: argparse.Namespace) -> int:
    source, page = Path(arguments.result), Path(arguments.out)
    source = source / RESULTS_FILE if source.is_dir() else source
    is_comparison = source.suffix.lower() == ".csv"
    shown = Comparison.load(source) if is_comparison else saved_result(source, "stochprog report RESULT")
    if page.exists() and page.samefile(source):
        raise InputError("is what the page is made from; give --out another name", page)
    write_page(shown, page)
    return 0
