"""Which input columns play which part, and what the output calls the counts."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.options import flag
from binshrink_spark.rates.options import UnitOptions
from binshrink_spark.rates.units.columns import counts as count_columns
from binshrink_spark.values.amounts import AMOUNT

AnyUnitOptions = TypeVar("AnyUnitOptions", bound=UnitOptions)

OUTCOMES = ("successes", "vs_successes", "value")
# None of these may be an outcome: a unit's own successes would decide its prediction or its fold.
INDEPENDENT = (
    *("unit", "covariates", "by", "group", "fold_column", "prediction", "vs_prediction", "arm"),
    *("cluster", "threshold", "value_threshold", "best_within", "adjust_for", "time", "success_time"),
    "roll_up",
)
ATTRIBUTES = ("by", "group", "fold_column", "threshold", "best_within", "roll_up")
TIMES = ("time", "success_time")
COLUMN_OPTIONS = (*OUTCOMES, "trials", "vs_trials", "categorical", *INDEPENDENT)


def with_input_spelling(options: AnyUnitOptions, resolve: Callable[[str, str], str]) -> AnyUnitOptions:
    """The options with each column named as the input names it, and with the roll-ups as covariates."""
    named = {
        option: tuple(dict.fromkeys(resolve(name, flag(option)) for name in _names(options, option)))
        for option in COLUMN_OPTIONS
    }
    outcomes = {name for option in OUTCOMES for name in named[option]}
    for option in INDEPENDENT:
        for name in outcomes.intersection(named[option]):
            held = "amounts" if name in named["value"] else "successes"
            raise InputError(
                f"Column {name!r} holds the {held}, so it cannot also be {flag(option)}: "
                f"each unit would be judged by its own outcome. Remove it from {flag(option)}."
            )
    if named["successes"] == named["vs_successes"]:
        raise InputError("--successes and --vs-successes name the same column. Name one for each arm.")
    for name in set(named["value"]).intersection(named["successes"] + named["trials"]):
        raise InputError(
            f"Column {name!r} holds counts. Give --value the successes' amounts, such as revenue."
        )
    for option in ("unit", "by"):
        for name in set(named["arm"]).intersection(named[option]):
            raise InputError(f"Column {name!r} tells the arms apart. Remove it from {flag(option)}.")
    for name in named["adjust_for"]:
        for option in ("unit", "arm", "cluster", "covariates", *ATTRIBUTES):
            if name in named[option]:
                raise InputError(
                    f"Column {name!r} cannot be both --adjust-for and {flag(option)}. A context varies "
                    f"within a unit, and `adjusted` leaves its effect out. Remove it from {flag(option)}."
                )
    for name in set(named["time"]).intersection(named["unit"] + named["by"]):
        raise InputError(
            f"Column {name!r} (--time) is also in --unit or --by, so each unit has one time, and cannot be "
            "followed from period to period. Remove it from one of them."
        )
    for name in named["success_time"]:
        for option in ("time", "unit", "arm", "cluster", "covariates", "adjust_for", *ATTRIBUTES):
            if name in named[option]:
                raise InputError(
                    f"Column {name!r} holds the times of the successes, so it cannot also be "
                    f"{flag(option)}. Name another."
                )
    for name in set(named["cluster"]).intersection(named["unit"] + named["by"]):
        raise InputError(
            f"Column {name!r} (--cluster) is also in --unit or --by, so each unit has one visitor, whose "
            "habits cannot be told from the unit's rate. To keep a visitor's units in one fold, use --group."
        )
    spelt = {
        option: names if isinstance(getattr(options, option), tuple) else names[0]
        for option, names in named.items()
        if names
    }
    # A fit that knows the levels leaves a roll-up little to move. But only a fit whose units see their whole
    # level allows for the greater error in small ones.
    if options.arms == 1 and not any(named[option] for option in ("prediction", "group", "fold_column")):
        unlisted = tuple(name for name in named["roll_up"] if name not in named["covariates"] + named["by"])
        spelt |= {option: named[option] + unlisted for option in ("covariates", "categorical")}
    return options.model_copy(update=spelt)


def _names(options: UnitOptions, option: str) -> tuple[str, ...]:
    value = getattr(options, option, None)
    return (value,) if isinstance(value, str) else value if isinstance(value, tuple) else ()


def roll_up_columns(options: UnitOptions) -> tuple[str, ...]:
    return _names(options, "roll_up")


def column_names(options: UnitOptions) -> list[str]:
    """The columns that scoring needs. It can do without the times."""
    read = [option for option in COLUMN_OPTIONS if option in UnitOptions.model_fields and option not in TIMES]
    return list(dict.fromkeys(name for option in read for name in _names(options, option)))


def attributes(options: UnitOptions) -> dict[str, str]:
    """The columns outside the key that must have one value in each unit, with the flag that names each."""
    named = [(name, flag(option)) for option in ATTRIBUTES for name in _names(options, option)]
    return {name: option for name, option in named if name not in options.unit}


def divided_unit(name: str, option: str, key: Mapping[str, str | None]) -> InputError:
    unit = ", ".join(f"{column}={value!r}" for column, value in key.items())
    return InputError(
        f"Column {name!r} ({option}) must have one value in a unit, but has several where {unit}. "
        "Add it to the key with --unit, or choose another column."
    )


def count_names(options: UnitOptions) -> dict[str, str]:
    """The output's name for each of the job's columns of counts."""
    names = [options.successes, options.trials or "trials"]
    if options.arm:
        names = [f"{name}_{arm}" for arm in ("first", "second") for name in names]
    elif options.vs_successes:
        names += [options.vs_successes, *[str(options.vs_trials)] * (options.vs_trials != options.trials)]
    return dict(zip(count_columns(options.arms), names, strict=False))


def shown_columns(options: UnitOptions, input_names: list[str]) -> list[tuple[str, str | None]]:
    """What the output shows before its own columns: each name, with its count's key if it is a count."""
    counts = {name: key for key, name in count_names(options).items()}
    if options.unit:
        kept = dict.fromkeys([*options.unit, *options.by, *_names(options, "best_within")])
        return [
            *((name, None) for name in kept),
            *counts.items(),
            *((name, AMOUNT) for name in _names(options, "value")),
        ]
    if options.trials is None:
        made = counts.pop("trials")
        return [*((name, counts.get(name)) for name in input_names), ("trials", made)]
    return [(name, counts.get(name)) for name in input_names]
