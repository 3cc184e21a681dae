"""Turn sections into one HTML page, with every panel as inline SVG."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import count
from xml.etree import ElementTree

import jinja2
import matplotlib.style
from markupsafe import Markup
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from bayesms.data.wording import visible
from bayesms.report.blocks import Block
from bayesms.report.figures.chart import Panel

_PIXELS_PER_INCH, _POINTS = 100, 72
_LINK = "{http://www.w3.org/1999/xlink}href"
_REFERENCE = re.compile(r"^(url\()?#")
# Text stays text, to be searched and read aloud, and ids come out the same in every run.
_SVG_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "bayesms"}
_FONTS = re.compile(r"'DejaVu Sans',[^;]*sans-serif")


def render(title: str, subtitle: str, sections: Mapping[str, Sequence[Block]]) -> str:
    """`sections` are by heading, whose first word is the anchor."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    numbers = count()
    environment.filters["svg"] = lambda panel: _svg(panel, f"panel{next(numbers)}-")
    environment.filters["type"] = lambda block: type(block).__name__
    environment.filters["visible"] = visible
    folder = files("bayesms.report")
    template = environment.from_string(folder.joinpath("page.html").read_text("utf-8"))
    style = Markup(folder.joinpath("page.css").read_text("utf-8"))
    # The user's own style, such as a dark one, is for their figures and not for this page.
    with matplotlib.style.context(["default", _SVG_SETTINGS]), warnings.catch_warnings():
        # The browser has the fonts of other scripts.
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not")
        return template.render(title=title, subtitle=subtitle, sections=sections, style=style)


def _svg(panel: Panel, prefix: str) -> Markup:
    """The axes have a fixed place, and the view grows to hold their labels.

    That takes half the time of a layout engine, and lines up neighbouring panels.
    """
    figure, (left, below, above) = Figure((panel.width, panel.height), dpi=_POINTS), panel.margins
    size = 1 - (left + 0.12) / panel.width, 1 - (below + above) / panel.height
    ax = figure.add_axes((left / panel.width, below / panel.height, *size))
    panel.draw(ax)
    figure.savefig(buffer := io.BytesIO(), format="svg")
    labelled = ax.get_tightbbox(RendererSVG(1, 1, io.StringIO())) or figure.bbox
    view = Bbox.union([figure.bbox, labelled.padded(2)])
    root = ElementTree.fromstring(buffer.getvalue())
    _embed(root, prefix)
    corner = view.x0, figure.bbox.height - view.y1
    root.attrib = {
        "viewBox": " ".join(f"{x:.1f}" for x in (*corner, *view.size)),
        "width": f"{_PIXELS_PER_INCH * panel.width:.0f}",
        "role": "img",
        "aria-label": visible(panel.title.replace("\n", " ")),
    }
    return Markup(ElementTree.tostring(root, encoding="unicode"))


def _embed(root: ElementTree.Element, prefix: str) -> None:
    """Drop what only a file needs, and keep the ids apart from those of other panels."""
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


def _rewritten(name: str, value: str, prefix: str) -> str:
    if name == "d":
        return " ".join(re.sub(r"(\.\d\d)\d+", r"\1", value).split())
    if name == "style":
        return _FONTS.sub("inherit", value).replace("url(#", f"url(#{prefix}")
    return _REFERENCE.sub(lambda match: match[0] + prefix, value)
