"""Each figure of a report as a file of its own, for a journal."""

import io
from collections.abc import Sequence
from xml.etree import ElementTree

from matplotlib.figure import Figure

from bayesms.report.figures.chart import Chart, add_legend, columns_for, legend_height, show
from bayesms.report.svg_panels import POINTS, as_svg, page_style

FORMATS = ("svg", "pdf")


def as_pdf(chart: Chart) -> bytes:
    with page_style():
        figure = show(chart, figure=Figure)[0].figure
        figure.savefig(buffer := io.BytesIO(), format="pdf", metadata={"CreationDate": None})
    return buffer.getvalue()


def joined_svg(chart: Chart, drawings: Sequence[str]) -> bytes:
    """From the panels as the page has them, since drawing them again would double the wait."""
    panels = [*map(ElementTree.fromstring, drawings)]
    boxes = [[float(x) for x in panel.attrib["viewBox"].split()] for panel in panels]
    columns, cell = columns_for(len(panels)), max(box[2] for box in boxes)
    rows = [
        [*zip(panels, boxes, strict=True)][n : n + columns] for n in range(0, len(boxes), columns)
    ]
    width, top = columns * cell, 0.0
    if chart.keys:
        height = legend_height(chart.keys, width / POINTS) + 0.15
        figure = Figure((width / POINTS, height), dpi=POINTS)
        add_legend(chart.keys, figure, "upper left")
        rows.append([(as_svg(figure, "legend-"), [0, 0, width, height * POINTS])])
    root = ElementTree.Element("svg", {"xmlns": "http://www.w3.org/2000/svg"})
    for row in rows:
        top += max(box[3] for _, box in row)
        for n, (panel, (x, y, _, height)) in enumerate(row):
            move = f"translate({n * cell - x:.1f} {top - height - y:.1f})"
            ElementTree.SubElement(root, "g", transform=move).extend(panel)
    for element in root.iterfind(".//*[@href]"):  # the older form, which every editor reads
        element.set("xlink:href", element.attrib.pop("href"))
    root.attrib |= {
        "xmlns:xlink": "http://www.w3.org/1999/xlink",
        "viewBox": f"0 0 {width:.1f} {top:.1f}",
        "width": f"{width:.1f}pt",
        "height": f"{top:.1f}pt",
        "style": "font-family: 'DejaVu Sans', Arial, sans-serif; stroke-linejoin: round",
    }
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
