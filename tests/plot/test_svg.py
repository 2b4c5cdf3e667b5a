"""The report's images survive a matplotlib whose private methods are gone or have changed."""

import base64
import re
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_svg import RendererSVG

import hglmm
from hglmm.io.svg import as_svg

SVG = "{http://www.w3.org/2000/svg}"


def draw(ax):
    ax.plot([0, 1, 2], [0, 4, 1], color="#123456")
    ax.set_xlabel("depth")


def check_line(image):
    """The drawn line has the shape of the data, whatever its scale."""
    paths = ElementTree.fromstring(image).iter(f"{SVG}path")
    (line,) = (path for path in paths if "#123456" in path.get("style", ""))
    points = np.array(re.findall(r"[-\d.]+", line.get("d")), float).reshape(-1, 2)
    np.testing.assert_allclose((points - points[0]) / (points[1] - points[0]), [[0, 0], [1, 1], [2, 0.25]], atol=1e-5)


def texts(image):
    return [one.text for one in ElementTree.fromstring(image).iter(f"{SVG}text")]


def rename_hook(monkeypatch, name):
    """Remove a method, as a release would: matplotlib's own callers use its new name."""
    renamed = name[:-1] + "X"
    monkeypatch.setattr(RendererSVG, renamed, getattr(RendererSVG, name), raising=False)
    monkeypatch.delattr(RendererSVG, name)
    for method in list(vars(RendererSVG).values()):
        code = getattr(method, "__code__", None)
        if code and name in code.co_names:
            names = tuple(renamed if one == name else one for one in code.co_names)
            monkeypatch.setattr(method, "__code__", code.replace(co_names=names))


def test_text_stays_text_and_the_image_is_repeatable():
    image = as_svg(draw)
    check_line(image)
    assert "depth" in texts(image)
    assert image == as_svg(draw)


@pytest.mark.parametrize("name", ["_draw_text_as_path", "_draw_text_as_text"])
def test_without_a_text_hook_the_labels_are_outlines(monkeypatch, name):
    rename_hook(monkeypatch, name)
    image = as_svg(draw)
    check_line(image)
    assert not texts(image) and b"<!-- depth -->" in image
    assert image == as_svg(draw)


def test_without_the_id_hook_only_the_ids_vary(monkeypatch):
    rename_hook(monkeypatch, "_make_id")
    image = as_svg(draw)
    check_line(image)
    assert "depth" in texts(image)
    assert image != as_svg(draw)


def test_a_hook_with_other_parameters_is_not_called(monkeypatch):
    def swapped(self, gc, y, x, s, prop, angle, ismath, mtext=None):
        pytest.fail("The text would be misplaced.")

    monkeypatch.setattr(RendererSVG, "_draw_text_as_text", swapped)
    check_line(as_svg(draw))


def test_without_the_mixed_renderer_matplotlib_draws_the_image(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backends.backend_mixed", None)
    image = as_svg(draw)
    check_line(image)
    assert b"<!-- depth -->" in image
    assert matplotlib.rcParams["svg.fonttype"] == "path"


def test_an_error_of_the_plot_itself_is_raised():
    with pytest.raises(ValueError, match="nosuch"):
        as_svg(lambda ax: ax.set_title(r"$\nosuch$"))


def test_a_report_keeps_its_images_when_a_hook_fails(monkeypatch, tmp_path):
    def changed(self, gc, x, y, s, prop, angle, ismath, mtext=None):
        raise AttributeError("A new version needs some other state.")

    monkeypatch.setattr(RendererSVG, "_draw_text_as_text", changed)
    fit = hglmm.fit("r ~ z", pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["r", "z"]))
    page = hglmm.report(fit, tmp_path / "a.html").read_text()
    images = b"".join(map(base64.b64decode, re.findall('base64,([^"]+)', page)))
    assert b"<!-- coefficient -->" in images and b"<!-- leave-one-out residual -->" in images
