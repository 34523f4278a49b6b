from dataclasses import asdict

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from spillover.inputs.columns import as_table
from spillover.inputs.sample import Roles, read_sample

ROLES = Roles("y", "s", ["lat", "lon"], True, unit="fips", time="year", controls=["c", "kind"])


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda table: pl.from_pandas(table).lazy(),
        lambda table: pl.from_pandas(table).with_columns(pl.col("year").cast(pl.Date)),
        pa.Table.from_pandas,
        lambda table: table.set_index(["fips", "year"]).set_index("kind", append=True, drop=False),
    ],
)
def test_any_frame_reads_like_the_pandas_one(convert, counties):
    table = counties.table.assign(
        year=pd.to_datetime(counties.table["year"].astype(str), format="%Y"),
        kind=pd.Categorical(list("abcd") * 225),
        y=counties.table["y"].mask(counties.table.index == 3),
    )
    found, expected = (asdict(read_sample(as_table(t), ROLES)) for t in (convert(table), table))
    del found["layout"]["index"], expected["layout"]["index"]
    np.testing.assert_equal(found, expected)


def test_what_is_no_frame_is_refused():
    with pytest.raises(TypeError, match="not a list"):
        as_table([1, 2])
