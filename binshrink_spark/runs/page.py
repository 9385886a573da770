"""A review as HTML: one page that opens offline, or a fragment for a notebook."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import cached_property

from jinja2 import Environment, PackageLoader, StrictUndefined

from binshrink_spark.base.redact import redact
from binshrink_spark.runs.build import version
from binshrink_spark.runs.review import Listing, Review, cell_text

_TEMPLATES = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined)
_TEMPLATES.filters |= {"cell": cell_text, "base64": lambda image: b64encode(image).decode()}


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values)


@dataclass
class Page:
    review: Review
    facts: Mapping[str, str]  # the input and the options
    _drawing: Future[dict[str, bytes]] | None = None

    def draw_with(self, executor: Executor) -> None:
        """Begin to draw the plots, while the caller does something else."""
        self._drawing = executor.submit(self._draw)

    @cached_property
    def images(self) -> dict[str, bytes]:
        return self._drawing.result() if self._drawing else self._draw()

    def _draw(self) -> dict[str, bytes]:
        if not self.review.plots:
            return {}
        from binshrink_spark.runs.canvas import Canvas  # matplotlib is slow to load

        return {plot.name: Canvas().showing(plot).png() for plot in self.review.plots}

    def html(self, warnings: Sequence[str]) -> str:
        facts = Listing("This run", (), [(name, redact(text)) for name, text in self.facts.items()])
        return render("report.html", page=self, warnings=warnings, facts=facts, version=version())
