"""One HTML page for a result or a comparison. It has no scripts and fetches nothing."""

import html
import os
from importlib.resources import files

from stochprog.files import write_atomically
from stochprog.report.comparison import Comparison
from stochprog.report.page.comparison import comparison_sections
from stochprog.report.page.result import result_sections
from stochprog.results import Result
from stochprog.results.markup import element, printable
from stochprog.version import __version__

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="generator" content="stochprog {version}">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<main>
{body}
</main>
<footer>Written by stochprog {version}.</footer>
</body>
</html>
"""


def write_page(shown: Result | Comparison, path: str | os.PathLike[str]) -> None:
    if isinstance(shown, Result):
        title, sections = shown.model or "Result", result_sections(shown)
    else:
        title, sections = "Comparison", comparison_sections(shown)
    page = _PAGE.format(
        title=html.escape(printable(title)),
        style=files(__name__).joinpath("style.css").read_text(encoding="utf-8"),
        body="\n".join([element("h1", title), *sections]),
        version=__version__,
    )
    write_atomically(path, page)
