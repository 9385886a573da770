"""Frames of other libraries, Feather files, and columns named as pandas names them."""

from datetime import date

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import binshrink_spark as bs

JOB = {"unit": "ad", "successes": "clicks", "trials": "views", "method": "linear", "replicates": 10}
ADS = pd.DataFrame(
    {
        "ad": [f"a{row % 12}" for row in range(36)],
        "day": [date(2025, 1, 1 + row // 12) for row in range(36)],
        "site": [None if row % 12 == 5 else "xyz"[row % 3] for row in range(36)],
        "price": [row % 12 / 4 for row in range(36)],
        "clicks": [row * row % 17 for row in range(36)],
        "views": [100 + 7 * row for row in range(36)],
    }
)
TABLE = pa.Table.from_pandas(ADS)


def estimates(given, **options):
    return list(bs.estimate(given, **JOB | options).estimates["estimate"])


@pytest.fixture(scope="module")
def right():
    return estimates(ADS, covariates=["site", "price"])


@pytest.fixture
def polars():
    return pytest.importorskip("polars")


def test_an_arrow_table_comes_back_as_one(right):
    result = bs.estimate(TABLE, **JOB, covariates=["site", "price"])
    assert result.estimates["estimate"].to_pylist() == right
    assert isinstance(result.model.score(TABLE), pa.Table)


@pytest.mark.parametrize("key", ["String", "Categorical", "UInt32"])
def test_a_polars_frame_comes_back_as_one_that_joins(polars, engine, key):
    frame = polars.from_arrow(TABLE).with_columns(polars.col("ad").str.slice(1).cast(getattr(polars, key)))
    result = bs.estimate(frame, **JOB, engine=engine).estimates
    assert frame.join(result, on="ad").height == 36
    assert result["estimate"].to_list() == pytest.approx(estimates(ADS.assign(ad=ADS["ad"].str[1:])))


def test_a_lazy_frame_is_refused(polars):
    with pytest.raises(bs.InputError, match="LazyFrame cannot be read"):
        bs.estimate(polars.from_arrow(TABLE).lazy(), **JOB)


@pytest.mark.skipif(not hasattr(pa, "string_view"), reason="this Arrow has no views")
def test_views_of_text_are_text(right, tmp_path):
    views = TABLE.set_column(0, "ad", TABLE["ad"].cast(pa.string_view()))
    site = TABLE["site"].dictionary_encode().cast(pa.dictionary(pa.int32(), pa.string_view()))
    parquet.write_table(views, tmp_path / "a.parquet")
    views = views.set_column(2, "site", site)
    feather.write_feather(views, tmp_path / "a.feather")
    frame = views.to_pandas(types_mapper=pd.ArrowDtype)
    for given in (frame, tmp_path / "a.parquet", tmp_path / "a.feather"):
        assert estimates(given, covariates=["site", "price"], engine="memory") == right
    assert frame["ad"].dtype.pyarrow_dtype == pa.string_view()


def test_a_feather_file_is_known_by_its_content(on_each_engine, texts, tmp_path):
    feather.write_feather(TABLE, tmp_path / "ads")
    assert texts(on_each_engine(tmp_path / "ads")) == texts(on_each_engine(ADS))


def test_columns_may_be_listed_by_an_index_or_an_array(right):
    for names in (ADS.columns[2:4], ADS.columns[2:4].to_numpy(), pd.Series(["site", "price"])):
        assert estimates(ADS, covariates=names) == right


def test_columns_of_several_levels_are_named_by_tuples():
    sums = ADS.groupby("ad", sort=False).agg({"clicks": ["sum"], "views": ["sum"], "price": ["mean"]})
    named = {"successes": ("clicks", "sum"), "trials": ("views", "sum"), "covariates": sums.columns[2:]}
    right = estimates(ADS, covariates="price")
    assert estimates(sums, **named) == right
    for unit in ("ad", ("ad", ""), [("ad", "")]):
        assert estimates(sums.reset_index(), **named, unit=unit) == right
