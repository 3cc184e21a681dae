"""A panel as SVG that can stand inside a page, or beside other panels in a file."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from xml.etree import ElementTree

import matplotlib.style
from matplotlib.figure import Figure

from bayesms.data.wording import visible
from bayesms.report.figures.chart import Panel
from bayesms.report.svg_renderer import POINTS, rendered

_LINK = "{http://www.w3.org/1999/xlink}href"
_REFERENCE = re.compile(r"^(url\()?#")
# Text stays text, to be searched and read aloud, and ids come out the same in every run.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "bayesms", "pdf.fonttype": 42}
_FURTHER_DIGITS = re.compile(r"(?<=\.\d\d)\d+")
_FONTS = re.compile(r"'DejaVu Sans',[^;]*sans-serif")


@contextmanager
def page_style() -> Iterator[None]:
    """The user's own style, such as a dark one, is for their figures and not for a report."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        # The browser has the fonts of other scripts.
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not")
        yield


def drawn(panel: Panel, prefix: str) -> ElementTree.Element:
    """The axes have a fixed place, and the view grows to hold their labels.

    That takes half the time of a layout engine, and lines up neighbouring panels.
    """
    figure, (left, below, above) = Figure((panel.width, panel.height), dpi=POINTS), panel.margins
    size = 1 - (left + 0.12) / panel.width, 1 - (below + above) / panel.height
    ax = figure.add_axes((left / panel.width, below / panel.height, *size))
    panel.draw(ax)
    text, view = rendered(figure)
    root = _tidied(text, prefix)
    corner = view.x0, figure.bbox.height - view.y1
    root.attrib = {
        "viewBox": " ".join(f"{x:.1f}" for x in (*corner, *view.size)),
        "role": "img",
        "aria-label": visible(panel.title.replace("\n", " ")),
    }
    return root


def as_svg(figure: Figure, prefix: str) -> ElementTree.Element:
    return _tidied(rendered(figure)[0], prefix)


def _tidied(text: str, prefix: str) -> ElementTree.Element:
    """Without what only a file needs, and with ids apart from those of other panels."""
    root = ElementTree.fromstring(text)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        for child in [c for c in element if c.tag.endswith(("}metadata", "}style"))]:
            element.remove(child)
        if element.tag == "g":
            element.attrib.pop("id", None)
        if _LINK in element.attrib:
            element.set("href", element.attrib.pop(_LINK))
        for name, value in element.items():
            element.set(name, prefix + value if name == "id" else _rewritten(name, value, prefix))
        element.tail = None
    return root


def _rewritten(name: str, value: str, prefix: str) -> str:
    if name == "d":
        return " ".join(_FURTHER_DIGITS.sub("", value).split())
    if name == "style":
        return _FONTS.sub("inherit", value).replace("url(#", f"url(#{prefix}")
    return _REFERENCE.sub(lambda match: match[0] + prefix, value)
