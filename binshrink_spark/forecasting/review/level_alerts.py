"""The incidents of single levels, for the summary, the warnings, the guard and the report."""

from dataclasses import dataclass

from binshrink_spark.base.errors import counted
from binshrink_spark.forecasting.common.level_incidents import LevelIncident
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.runs.review import Listing

NAMED_RUNS = 5


@dataclass(frozen=True)
class IncidentOfLevel:
    covariate: str
    level: str | None
    periods: tuple[str | int, ...]  # in which the level's units are left out of the fit
    ratio: float  # their rate in those periods, over the one that was expected
    has_lasted: bool  # and so the forecast follows it

    @property
    def name(self) -> str:
        return f"{self.covariate} = {'(null)' if self.level is None else repr(self.level)}"

    def __str__(self) -> str:
        return f"{self.name} in {described(self.periods, self.ratio)}"


def described(periods: tuple[str | int, ...], ratio: float) -> str:
    when = " and ".join(map(str, periods)) if len(periods) <= 2 else f"{periods[0]} to {periods[-1]}"
    return f"{when} ({f'{ratio:.0%} of' if ratio < 1 else f'{ratio:.1f} times'} the expected rate)"


def incidents_of_levels(sample: Sample) -> tuple[IncidentOfLevel, ...]:
    return tuple(_named(sample, incident) for incident in sample.common.level_incidents.found)


def _named(sample: Sample, incident: LevelIncident) -> IncidentOfLevel:
    name, periods = sample.level_names[incident.category, incident.level], incident.periods
    return IncidentOfLevel(
        *name, tuple(map(sample.calendar.label, periods)), incident.ratio, incident.has_lasted
    )


def _listed(sample: Sample, incidents: list[LevelIncident]) -> str:
    others = f", and {len(incidents) - NAMED_RUNS:,} more" * (len(incidents) > NAMED_RUNS)
    return "; ".join(str(_named(sample, incident)) for incident in incidents[-NAMED_RUNS:]) + others


def warnings(sample: Sample) -> list[str]:
    calendar, found = sample.calendar, sample.common.level_incidents
    changes = [
        incident
        for incident in found.found
        if incident.has_lasted and len(calendar) - incident.periods[0] < 2 * calendar.lasting
    ]
    texts = [
        (
            found.faults,
            f"Some units had an incident that the others did not, and those {calendar.noun}s of theirs are "
            f"left out of the fit: {_listed(sample, found.faults)}.",
        ),
        (
            changes,
            f"The rates of some units moved: {_listed(sample, changes)}. The change has lasted, so the "
            "forecast takes it for their new level.",
        ),
    ]
    return [text for incidents, text in texts if incidents]


def stop_reasons(sample: Sample) -> list[str]:
    calendar = sample.calendar
    ongoing = [fault for fault in sample.common.level_incidents.faults if calendar.last_full in fault.periods]
    if not ongoing:
        return []
    return [
        f"The input ends in an incident of {_listed(sample, ongoing)}. The forecast takes it for a fault in "
        "the data, and keeps those units' earlier rates. If the change is real, it becomes their new level "
        f"after {counted(calendar.lasting, calendar.noun)}."
    ]


def listings(incidents: tuple[IncidentOfLevel, ...]) -> list[Listing]:
    columns = "units", "from", "to", "rate over expected", "taken for"
    rows = [
        (
            each.name,
            str(each.periods[0]),
            str(each.periods[-1]),
            round(each.ratio, 2),
            "a lasting change" if each.has_lasted else "a fault",
        )
        for each in incidents
    ]
    return (
        [Listing("Incidents of some units, left out of the fit", columns, rows, shows_units=True)]
        if rows
        else []
    )
