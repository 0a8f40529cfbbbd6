"""The table that comes with the package."""

from importlib import resources

import pandas as pd


def example_data() -> pd.DataFrame:
    """Monthly US unemployment rates in percent, January 2000 to February 2010, for 14 industries and worker groups.

    The source is the Current Population Survey of the US Bureau of Labor Statistics (public domain), as distributed
    in vega-datasets. The rates are not seasonally adjusted.
    """
    with resources.files("jaxbeta.data").joinpath("us_unemployment_by_industry.csv").open("rb") as file:
        return pd.read_csv(file, index_col="date", parse_dates=True, comment="#")
