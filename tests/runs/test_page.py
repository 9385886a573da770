import re
from html import unescape

import numpy as np
import pytest

from binshrink_spark import InputError
from binshrink_spark.base.summary import Summary
from binshrink_spark.runs.canvas import Canvas
from binshrink_spark.runs.page import Page
from binshrink_spark.runs.result import Result
from binshrink_spark.runs.review import Listing, Plot, Review, cell_text

NAME = '<script>alert("x")</script> & $5^$ or $10'


def titled(figure):
    figure.subplots().set_title(NAME)


def test_warnings_and_the_verdict_lead_and_names_stay_text():
    listing = Listing(NAME, [NAME, "rate"], [[NAME, 0.123456]])
    review = Review(NAME, [f"Verdict on {NAME}"], {}, [Plot("plot", NAME, NAME, titled)], [listing])
    html = Page(review, {NAME: "s3://me:hunter2@bucket/ads"}).html([f"Careful with {NAME}"])
    assert "<script" not in html and "hunter2" not in html
    assert unescape(html).count(NAME) == 11
    landmarks = [html.index(text) for text in ("Careful with", "Verdict on", "<img", "0.1235")]
    assert landmarks == sorted(landmarks)


def test_the_page_needs_no_other_file_and_draws_each_plot_once():
    drawn = []
    page = Page(Review("Title", [], {}, [Plot("plot", "Plot", "", drawn.append)]), {})
    assert re.findall(r'(?:src|href)="(\w*)', page.html([])) == ["data"]
    assert page.images["plot"].startswith(b"\x89PNG")
    assert len(drawn) == 1


@pytest.mark.parametrize(("limits", "label"), [((1, 1e5), "10,000"), ((0.02, 0.07), "0.03")])
def test_log_axes_have_plain_labels(limits, label):
    made = []
    plot = Plot("plot", "", "", lambda figure: made.append(figure.add_subplot(xscale="log", xlim=limits)))
    Canvas().showing(plot).png()
    labels = [text.get_text() for text in made[0].get_xticklabels(which="both") if text.get_text()]
    assert label in labels and len(labels) < 25
    assert not any("$" in text for text in labels)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, ""),
        (float("nan"), ""),
        (True, "yes"),
        (2**53 + 1, "9,007,199,254,740,993"),
        (np.int64(1200), "1,200"),
        (123456.7, "123,457"),
        (5.31234e-6, "5.312e-06"),
        ("007", "007"),
    ],
)
def test_cell_text(value, text):
    assert cell_text(value) == text


def result_with(*plots):
    review = Review("Title", [f"Verdict on {NAME}"], {}, plots, [Listing("Sizes", [NAME], [[0.123456]])])
    return Result(None, Summary(warnings=(f"Careful with {NAME}",)), None, {}, review)


def test_a_result_shows_its_verdict_warnings_and_figures_as_text():
    html = result_with()._repr_html_()
    assert "<script" not in html and unescape(html).count(NAME) == 3
    assert html.index("Careful with") < html.index("Verdict on") < html.index("0.1235")


def test_a_result_plots_by_name_and_the_figure_can_be_saved_later(tmp_path):
    def bars(figure):
        figure.subplots().bar([f"{NAME} {place}" for place in range(3)], [1, 2, 3])

    result = result_with(Plot("titled", "First", "", titled), Plot("bars", "Second", "", bars))
    assert result.plot().axes[0].get_title() == NAME
    (figure := result.plot("bars")).savefig(tmp_path / "bars.svg")
    assert [bar.get_height() for bar in figure.axes[0].patches] == [1, 2, 3]
    with pytest.raises(InputError, match="has: titled, bars"):
        result.plot("pie")
