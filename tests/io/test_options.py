import pytest

from binshrink_spark import InputError
from binshrink_spark.io.options import ReadOptions


def test_usual_spellings_are_understood():
    options = ReadOptions.parse({"delimiter": "tab", "decimal": ",", "encoding": "Windows-1252", "sheet": 2})
    assert (options.delimiter, options.decimal, options.encoding, options.sheet) == (
        "\t",
        "comma",
        "cp1252",
        "2",
    )


@pytest.mark.parametrize(
    ("given", "zone"),
    [("europe/berlin", "Europe/Berlin"), ("UTC+5:30", "+05:30"), ("-08", "-08:00"), ("z", "UTC")],
)
def test_a_zone_gets_the_one_name_that_both_engines_know(given, zone):
    assert ReadOptions.parse({"time_zone": given}).time_zone == zone


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("delimiter", ";;"), ("encoding", "klingon"), ("encoding", "hex")],
        *[("time_zone", zone) for zone in ("Berlin", "EST", "+25")],
        *[("time_format", pattern) for pattern in ("yyyyMMdd", "%d/%m", "%Y %k", "%Y-%m-%d %H:%m")],
    ],
)
def test_impossible_values_are_refused(name, value):
    with pytest.raises(InputError, match=f"--{name.replace('_', '-')}"):
        ReadOptions.parse({name: value})
