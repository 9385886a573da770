"""What columns must be read as, on both engines."""

from datetime import UTC, date, datetime
from decimal import Decimal

ZONE = "Asia/Tokyo"
NOON = datetime(1970, 1, 2, 12)

# A covariate's text, and its numbers.
SPELLINGS = [
    (["12", " 7 ", "-3", "NA", "NULL", "-", "", "#N/A", "#DIV/0!"], [12, 7, -3, *[None] * 6]),
    (["1,200", "12.0", "1.2E+3", "1,234,567.5", "+.5", "NaN"], [1200, 12, 1200, 1234567.5, 0.5, None]),
    (["1.200", "0,5", "1.234.567,25", "−2,5", "1,2E+3"], [1200, 0.5, 1234567.25, -2.5, 1200]),
    (["1 200", "1\u00a0200", "1'200", "$1,200.50", "12.5%"], [1200, 1200, 1200, 1200.5, 0.125]),
    (["45.5%", "< 10%", "> 90%", "<=0.5", " --"], [0.455, 0.1, 0.9, 0.5, None]),
    (["true", "No", "YES", "n/a"], [1, 0, 1, None]),
    (["1970-01-02", "1969-12-31", "-"], [1, -1, None]),
    (["13/01/1970", "01/02/1970", "2.1.1970", "03-01-70 12:00"], [12, 31, 1, 2.5]),
    (["01/13/1970", "02/01/1970", "1/1/00"], [12, 31, 10957]),
    (
        ["5 Jan 1970", "05-Feb-70", "March 1, 1970", "1970/1/3 6:00 PM", "1970-01-02 12:00 am"],
        [4, 35, 59, 2.75, 1],
    ),
    (["1970-01-02T03:00:00Z", "1970-01-02 06:00:00.000+06:00", "1970-01-02 6:00"], [1.5, 1.375, 1.25]),
]
# A covariate's cells, and its numbers or the reason for its refusal.
COVARIATES = [
    *SPELLINGS,
    ([NOON, None], [1.5, None]),
    ([NOON.replace(hour=3, tzinfo=UTC)], [1.5]),
    ([date(1970, 1, 3), None], [2, None]),
    ([Decimal("0.50"), None], [0.5, None]),
    ([True, None], [1, None]),
    ([1, "2,5"], [1, 2.5]),
    (["1.5", "2.5", "1_000"], "not a number"),
    (["1970-01-02", "1970-01-03", "1970-02-30"], "not a date"),
    (["1.5", "inf"], "infinite value"),
    (["0,5", "0.5"], "mixes decimal marks"),
]
# Successes out of 2,000 trials a row, the options, and their counts or the reason for their refusal.
SUCCESSES = [
    (["1,200", "3.0", " 7"], {}, [1200, 3, 7]),
    (["1.200", "3"], {"decimal": "comma"}, [1200, 3]),
    (["Y", "n", "t", "F", "yes"], {}, [1, 0, 1, 0, 1]),
    (["12", "N"], {}, "not a number"),
    (["12", "<5"], {}, "not a number"),
    (["12", ""], {}, "missing count.*--blank zero"),
    (["12", "", "NULL", "--", None], {"blank": "zero"}, [12, 0, 0, 0, 0]),
    ([1.0, float("nan")], {"blank": "zero"}, [1, 0]),
    (["12", "#N/A"], {"blank": "zero"}, "error cell"),
    (["12", "twelve"], {"blank": "zero"}, "not a number"),
    (["3.00", "0.50"], {}, "fractional count.*--fractional"),
    (["3.00", "0.50"], {"fractional": True}, [3, 0.5]),
    ([-0.5], {"fractional": True}, "negative count"),
    ([2001], {}, "more successes than trials"),
    ([float("inf")], {}, "count too large"),
    ([2**53 + 1], {}, "count too large"),
    ([date(2024, 1, 2)], {}, "holds dates"),
]
