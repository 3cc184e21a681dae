"""Turn sections into one HTML page, with every panel as inline SVG."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.resources import files
from itertools import count
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import jinja2
from markupsafe import Markup

from bayesms.data.wording import visible
from bayesms.progress import progress_bar
from bayesms.report.blocks import SHORT_CELL, Block, Figure
from bayesms.report.figure_files import as_pdf, joined_svg
from bayesms.report.figures.chart import Panel, columns_for
from bayesms.report.svg_panels import drawn, page_style

_WIDTHS = {1: 4.0, 2: 4.0, 3: 3.4}  # of a panel in inches, by columns: legible on a phone too
_WHOLE_WIDTH = 8.2


class Page:
    """`beside` gets a file for each figure, by a name that begins with `stem`."""

    def __init__(self, stem: str, kind: str | None) -> None:
        self.stem, self.kind, self.beside = stem, kind, dict[str, bytes]()
        self._prefixes, self._names = map("panel{}-".format, count()), Counter[str]()

    def render(self, title: str, lead: str, sections: Mapping[str, Sequence[Block]]) -> str:
        """`sections` are by heading, whose first word is the anchor."""
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters |= {"type": lambda block: type(block).__name__, "visible": visible}
        # Numbers are text and not CSS counters, which a word processor would not get.
        environment.globals |= {"draw": self._draw, "tables": count(1), "figures": count(1)}
        environment.globals |= {"next": next, "short": SHORT_CELL}
        folder = files("bayesms.report")
        template = environment.from_string(folder.joinpath("page.html").read_text("utf-8"))
        style = Markup(folder.joinpath("page.css").read_text("utf-8"))
        with page_style(), progress_bar("drawing the figures"):
            return template.render(title=title, lead=lead, sections=sections, style=style)

    def _draw(self, figure: Figure) -> dict[str, object]:
        panels, columns = figure.chart.panels, columns_for(len(figure.chart.panels))
        panels = [
            p if p.fixed else replace(p, width=max(p.width, _WIDTHS[columns])) for p in panels
        ]
        drawings = [_svg(panel, next(self._prefixes)) for panel in panels]
        name = self._keep(figure, drawings)
        # A lone panel is drawn again for a wide screen, where stretching it would blow up its text.
        if lone := len(panels) == 1 and not (panels[0].fixed or figure.in_pair):
            drawings.append(_svg(replace(panels[0], width=_WHOLE_WIDTH), next(self._prefixes)))
        layout = "lone" if lone else "fixed" if panels[0].fixed else f"by-{columns}"
        return {"panels": drawings, "layout": layout, "file": name}

    def _keep(self, figure: Figure, drawings: Sequence[str]) -> str | None:
        if self.kind is None:
            return None
        self._names[figure.name] += 1
        again = f"-{self._names[figure.name]}" * (self._names[figure.name] > 1)
        name = f"{self.stem}-{figure.name.replace('_', '-')}{again}.{self.kind}"
        chart = figure.chart
        self.beside[name] = as_pdf(chart) if self.kind == "pdf" else joined_svg(chart, drawings)
        return name


def _svg(panel: Panel, prefix: str) -> Markup:
    root = drawn(panel, prefix)
    if panel.fixed:
        root.set("style", f"max-width: {120 * panel.width:.0f}px")
    return Markup(ElementTree.tostring(root, encoding="unicode"))


def linked_figures(page: Path) -> list[str]:
    """The names of the files that were written beside a page."""
    text = page.read_text("utf-8") if page.is_file() else ""
    return [*map(unquote, re.findall(r'<a href="\./([^"]+)"', text))]
