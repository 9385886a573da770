"""From an output's rows to the opening of its report."""

from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.opening.choices import CalledUnits, WinningUnits
from binshrink_spark.decisions.opening.extremes import ALL_LISTED, Extremes
from binshrink_spark.decisions.opening.layout import PERIOD, OutputLayout, Topic, UnitListings
from binshrink_spark.decisions.opening.leaders import Scan
from binshrink_spark.decisions.opening.steps import Steps
from binshrink_spark.decisions.opening.surprises import Misleading, Moves
from binshrink_spark.runs.review import Opening


def opening(layout: OutputLayout, output: Frame) -> Opening:
    """`output` has the layout's columns, under any names. It is scanned once, and again for any winners."""
    rows, shown = layout.select(output), UnitListings(layout, layout.naming(output))
    topics: list[Topic] = [Moves(shown)] if layout.periods else []
    topics += [Extremes(shown, measure) for measure in layout.measures]
    topics += [CalledUnits(shown, measure) for measure in layout.deciding("call")]
    topics += [WinningUnits(shown, measure, rows) for measure in layout.deciding("chance_best")]
    topics += [Misleading(shown)] * (layout.units > ALL_LISTED and not layout.periods)
    steps = [Steps(layout)] * (len(layout.periods) > 1)
    totals = [*(topic.totals() for topic in topics), *(each.totals() for each in steps)]
    search = Scan(
        {name: ranking for topic in topics for name, ranking in topic.rankings().items()},
        {name: term for terms in totals for name, term in terms.items()},
        PERIOD if steps else None,
        layout.zone,
    )
    by_period = list(search.run(rows).values())
    sentences = [sentence for topic in topics for sentence in topic.sentences(by_period[0])]
    listings = [listing for topic in topics for listing in topic.listings(by_period[0])]
    return Opening(
        sentences,
        [*listings, *(each.listing(by_period) for each in steps)],
        shown.naming,
    )
