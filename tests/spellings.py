"""Write the same times in random ways: dtype, unit, zone, step, category and rounding noise."""

import numpy as np
import pandas as pd

ZONES = [None, "UTC", "America/New_York", "Europe/London", "Asia/Kolkata", "Australia/Sydney"]
# The first two origins are hours before the clocks change in New York and in London.
ORIGINS = ["2021-03-14", "2020-10-24 22:00", "2019-10-01", "2020-02-01", "1600-07-01"]
FREQUENCIES = ["30min", "h", "D", "W", "28D", "42D", "91D", "MS", "ME", "BME", "QS", "QE", "YS"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def blurred(rng, values):
    """Give numbers the rounding error of some arithmetic, or of a narrower dtype."""
    origin = rng.uniform(1, 50, len(values)) * np.nanmax(np.abs(values))
    spellings = [
        values,
        (values + origin) - origin,
        values.astype("float32"),
        values.astype("float32").astype(float),
        pd.array(values, dtype="Float32"),
    ]
    return pd.Series(pick(rng, spellings))


def stored(rng, series):
    """Keep a column's values, in one of the dtypes that can hold them."""
    spellings = [series, series, series.astype(object), series.astype("category")]
    ordered = pd.CategoricalDtype(series.dropna().drop_duplicates().sort_values(), ordered=True)
    return pick(rng, [*spellings, series.astype(ordered)])


def spell_periods(rng, *columns):
    """Respell columns of the periods 1, 2, ..., in which 0 means never."""
    count = max(map(max, columns))
    positions = [np.asarray(column) - 1 for column in columns]
    spell = pick(rng, [_numbers, _numbers, _dates, _dates, _dates, _spans, _categories])
    spelled = spell(rng, count, positions)
    return [series.set_axis(old.index) for series, old in zip(spelled, columns, strict=True)]


def _numbers(rng, count, positions):
    origin, step = pick(rng, [(1, 1), (1990, 5), (0.1, 0.1), (2019.5, 1 / 12), (3, 1 / 52)])
    scale = pick(rng, [1, 1, 1e-8, 1e3])
    for rows in positions:
        values = np.where(rows < 0, np.nan, origin + step * rows)
        values = scale * (values.round(3) if scale <= 1 and rng.random() < 0.3 else values)
        series = blurred(rng, values) if scale <= 1 else pd.Series(values)
        yield stored(rng, series.fillna(pick(rng, [0, np.nan, np.inf])))


def _dates(rng, count, positions):
    origin = pick(rng, ORIGINS)
    is_old = origin < "1700"
    zone = None if is_old else pick(rng, ZONES)
    dates = pd.date_range(origin, periods=count, freq=pick(rng, FREQUENCIES), tz=zone, unit="s")
    for rows in positions:
        series = pd.Series(dates.take(rows, fill_value=pd.NaT))
        if zone:
            series = series.dt.tz_convert(pick(rng, [zone, "UTC"]))
        if rng.random() < 0.3:
            series = series.fillna(pd.Timestamp("9999-12-31", tz=series.dt.tz))
        elif not is_old:
            series = series.dt.as_unit(pick(rng, ["s", "ms", "us", "ns"]))
        yield stored(rng, series)


def _spans(rng, count, positions):
    """Durations, or pandas periods."""
    periods = pd.period_range("2019-11-01", periods=count, freq=pick(rng, [*"hDWMQY"]))
    durations = pd.to_timedelta(np.arange(count) * pick(rng, [0.1, 7, 365.25 / 12]), unit="D")
    times = pick(rng, [periods, durations])
    for rows in positions:
        yield stored(rng, pd.Series(times.take(rows, fill_value=pd.NaT)))


def _categories(rng, count, positions):
    months = (np.arange(count) + 10) % 12 + 1
    levels = pick(rng, [months, np.arange(count, 0, -1), [f"wave {n}" for n in months]])
    for number, rows in enumerate(positions):
        series = pd.Series(pd.Categorical.from_codes(rows, levels, ordered=True))
        yield series.astype(object) if number and rng.random() < 0.5 else series


def spell_amounts(rng, unit, *columns, durations=False):
    """Respell columns of times elapsed, or of doses, multiplied by ``unit``."""
    for column in columns:
        values = unit * column.to_numpy(float)
        if durations:
            series = stored(rng, pd.Series(pd.to_timedelta(values, unit="D")))
        else:
            series = blurred(rng, values)
        yield series.set_axis(column.index)
