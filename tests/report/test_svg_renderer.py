"""The quick SVG against the one that matplotlib makes when it is left alone."""

import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from bayesms.report.svg_panels import page_style
from bayesms.report.svg_renderer import POINTS, rendered

AXES = {
    "plain": lambda ax: ax.set(xlim=(0, 7), ylim=(-0.02, 0.013)),
    "offsets": lambda ax: ax.set(xlim=(0, 3e9), ylim=(1e6, 1e6 + 1)),
    "logarithmic": lambda ax: ax.set(xscale="log", xlim=(0.3, 40)),
    "named": lambda ax: (ax.set_yticks([0, 1], ["a long\nname", "b"]), ax.set_ylim(1.5, -0.5)),
    "beyond": lambda ax: ax.plot([0, 1], [0, 3], clip_on=False, scaley=False),
}


def figure(change):
    made = Figure((3, 2), dpi=POINTS)
    ax = made.add_axes((0.05, 0.05, 0.9, 0.9))
    ax.set(title="Two\nlines", xlabel="Time", ylabel="Probability")
    change(ax)
    return made


def marks(svg):
    """The words, and the places of all texts and ticks."""
    root = ElementTree.fromstring(svg)
    found = [e for e in root.iter() if e.tag.endswith(("}text", "}use"))]
    places = " ".join(e.get(name, "") for e in found for name in ("x", "y", "transform"))
    return ["".join(map(str.strip, e.itertext())) for e in found], np.array(
        re.findall(r"-?[\d.]+", places), float
    )


@pytest.mark.parametrize("name", AXES)
def test_it_has_the_texts_ticks_and_extent_that_matplotlib_gives(name):
    with page_style():
        svg, box = rendered(figure(AXES[name]))
        usual = figure(AXES[name])
        usual.savefig(text := io.StringIO(), format="svg")
        tight = usual.axes[0].get_tightbbox(RendererSVG(1, 1, io.StringIO()))
    ours, theirs = marks(svg), marks(text.getvalue())
    assert ours[0] == theirs[0]
    np.testing.assert_allclose(ours[1], theirs[1], atol=2.5)
    np.testing.assert_allclose(
        box.extents, Bbox.union([usual.bbox, tight.padded(2)]).extents, atol=3
    )
