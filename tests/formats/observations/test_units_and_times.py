"""A table in other units, or with other spellings of its times, is the clean table."""

import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hpcpf
from hpcpf.errors import InputError
from hpcpf.formats.clock import CALENDARS, Clock, Date
from hpcpf.formats.units import conversion
from tests.formats.observations.test_readers import read, read_text

pytestmark = pytest.mark.filterwarnings("error:hpcpf")
AXES = {"depth": ("depth", [0.0, 100], {"units": "m"}), "lat": [0.0, 10], "lon": [-50.0, -40]}
NOISE = np.random.default_rng(0).standard_normal((6, 2, 2, 2))
PRIOR = xr.Dataset({"t": (("realization", *AXES), 15 + NOISE, {"units": "degC"})}, AXES)


def analysed(folder, text, prior=PRIOR, **keys):
    (folder / "obs.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    settings = {f"observations.{key}": value for key, value in keys.items()}
    return hpcpf.analyse(prior, None, folder / "obs.csv", "etkf", settings).states.t.values


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("lat,lon,depth,value (K),error_std\n5,-45,20,289.15,0.8", {}),
        ("lat,lon,depth,t [°F],error_std\n5,-45,20,60.8,1.44".encode("cp1252"), {}),
        ("lat,lon,depth_km,t_K,error_std (mK)\n5,-45,0.02,289.15,800", {}),
        ("lat,lon (°W),depth/cm,t in degrees Fahrenheit,error_variance\n5,45,2000,60.8,2.0736", {}),
        ("lat,lon,depth,value (degF),error_variance (K2)\n5,-45,20,60.8,0.64", {}),
        (f"lat (rad),lon,depth,value (C),relative_error\n{np.radians(5)},-45,20,16,0.05", {}),
        ("lat,lon,depth,value,error_std (%)\n5,-45,20,16,5", {}),
        (
            "lat,lon,depth,value,error_std\ndegrees_north,degrees_east,m,K,K\n5,-45,20,289.15,0.8",
            {},
        ),
        ("lat,lon,depth,value,units,error_std\n5,-45,20,289.15,Kelvin,0.8", {}),
        ("lat,lon,depth,value\n5,-45,20,60.8", {"units": "degF", "error_std": 0.8}),
        ("lat,lon,depth,value\n5,-45,20,16", {"relative_error": 0.04, "error_std": 0.48}),
        ("lat,lon,pres (dbar),value,error_std\n5,-45,20.113,16,0.8", {}),
    ],
)
def test_other_units(tmp_path, text, keys):
    clean = analysed(tmp_path, "lat,lon,depth,value,error_std\n5,-45,20,16,0.8")
    np.testing.assert_allclose(
        analysed(tmp_path, text, **keys), clean, atol=1e-4 if "dbar" in str(text) else 1e-9
    )


def test_units_that_do_not_fit(tmp_path):
    with pytest.raises(InputError, match=r"obs\.csv.*in m/s, which cannot be converted to degC"):
        analysed(tmp_path, "lat,lon,depth,t (m/s),error_std\n5,-45,20,16,0.8")
    with pytest.warns(UserWarning, match="'raw' is no known unit"):
        analysed(tmp_path, "lat,lon,depth,t (raw),error_std\n5,-45,20,16,0.8")
    with pytest.warns(
        UserWarning, match=r"near 289 where the forecast is near 1.*observations\.units"
    ):
        analysed(tmp_path, "lat,lon,depth,t,error_std\n5,-45,20,289,0.8")


def test_percentages_and_salinities(tmp_path):
    humid = PRIOR.assign(t=(40 + PRIOR.t).assign_attrs(units="%"))
    clean = analysed(tmp_path, "lat,lon,depth,t,error_std\n5,-45,20,56,2", humid)
    for headings, cells in (("t (%),error_std (%)", "56,2"), ("t (1),error_std", "0.56,0.02")):
        np.testing.assert_allclose(
            analysed(tmp_path, f"lat,lon,depth,{headings}\n5,-45,20,{cells}", humid), clean
        )
    assert conversion("PSU", "1").scale == conversion("1e-3", "1", salinity=True).scale == 1
    assert (conversion("psu", "kg/kg").scale, conversion("mb", "Pa").scale) == (1e-3, 100)


@pytest.mark.parametrize(
    "date",
    [
        *("2020-03-08T12:00:00Z", "2020-3-8 12:0", "2020/03/08 12:00:00.0 UTC", "8-Mar-2020 12:00"),
        *("2020-03-08_12:00:00", "2020_03_08_12_00", "202003081200", "20200308T120000Z"),
        *("2020-03-08 06:00 -6:00", "2020-03-09T01:30+1330"),
    ],
)
def test_spellings_of_a_date(tmp_path, date):
    text = f"time,lat,lon,t,std\n{date},1,2,3,4\n"
    assert read_text(tmp_path, text, time_units="6 h since 2020-03-07").columns["time"] == [6]
    text = "time (min since 2020-03-09),lat,lon,t,std\n0,1,2,3,4\n"
    assert read_text(tmp_path, text, time_units=f"hours since {date}").columns["time"] == [12]


@given(
    st.sampled_from(CALENDARS),
    st.sampled_from(["milliseconds", "seconds", "minutes", "hours", "days"]),
    st.integers(1, 2100),
    st.integers(-1000, 10**6),
)
def test_clocks_agree_with_cftime(calendar, unit, year, value):
    units, ours = f"{unit} since {year + 3:04d}-02-28 06:00", "hours since 1990-01-01"
    theirs = cftime.date2num(cftime.num2date(value, units, calendar), ours, calendar)
    found = Clock.of(ours).convert(np.array([value]), Clock.of(units, calendar))
    assert found == pytest.approx(theirs, abs=1e-6)


def test_a_netcdf_level_keeps_its_own_direction(tmp_path):
    prior = PRIOR.rename(depth="z")
    prior.z.attrs["positive"] = "down"
    points = xr.Dataset(
        {n: ("n", [v]) for n, v in {"lat": 0, "lon": -50, "t": 15, "std": 1, "z": -100.0}.items()}
    )
    points.z.attrs = {"units": "m", "positive": "up"}
    points.to_netcdf(tmp_path / "obs.nc")
    departure = hpcpf.analyse(prior, None, tmp_path / "obs.nc", "none").feedback[
        "forecast_departure"
    ]
    assert departure == pytest.approx(-NOISE[:, 1, 0, 0].mean())


def test_calendars(tmp_path):
    text, units = "time,lat,lon,t,std\n2021-02-30,1,2,3,4\n", "days since 2021-01-01"
    assert read_text(tmp_path, text, time_units=units, calendar="360_day").columns["time"] == [59]
    with pytest.raises(InputError, match="line 2: time is '2021-02-30'"):
        read_text(tmp_path, text, time_units=units)
    found = Clock.of("days since 2020-01-01", "noleap").convert(
        np.array([0.5, 1.5, 2.5]), Clock.of("days since 2020-02-28")
    )
    np.testing.assert_array_equal(found, [58.5, np.nan, 59.5])
    points = xr.Dataset({name: ("n", [5.0]) for name in ("lat", "lon", "t", "error_std", "time")})
    points.time.attrs = {"units": "days since 2000-01-01", "calendar": "360_day"}
    points.to_netcdf(tmp_path / "obs.nc")
    with pytest.raises(
        InputError, match=r"time_units counts from 2004-01-31, a day that the 360_day"
    ):
        read(tmp_path / "obs.nc", time_units="days since 2004-01-31")
    with pytest.raises(ValueError, match="03/08/2020"):
        Date.of("03/08/2020")


def test_the_observations_times_are_compared_with_the_priors(tmp_path):
    dated = PRIOR.assign_coords(time=np.datetime64("2020-03-08T12", "ns"))
    start = "time,lat,lon,depth,t,std\n2020-03-08 09:00,5,-45,20,16,1\n"
    alone = analysed(tmp_path, start, dated)
    late = start + "2020-04-08,5,-45,20,17,1\n"
    with pytest.warns(UserWarning, match=r"prior is of 2020-03-08 12:00.*to 2020-04-08.*window"):
        analysed(tmp_path, late, dated)
    np.testing.assert_array_equal(analysed(tmp_path, late, dated, window=6), alone)


def test_dates_are_placed_on_the_priors_own_axis(tmp_path):
    times = np.array(["2020-01-01", "2020-01-03"], "datetime64[ns]")
    prior = xr.concat([PRIOR, PRIOR + 10], "time").assign_coords(time=times)
    row = {
        "lat": 0,
        "lon": -50,
        "depth": 0,
        "value": [20.0],
        "std": 1,
        "time": np.datetime64("2020-01-02"),
    }
    departure = hpcpf.analyse(prior, None, row, "none").feedback["forecast_departure"]
    assert departure == pytest.approx(-NOISE[:, 0, 0, 0].mean())


@pytest.mark.parametrize(
    ("attributes", "flags", "good"),
    [
        (
            {"flag_values": [0, 1, 2], "flag_meanings": "bad good probably_good"},
            [0, 1, 2],
            [0, 1, 1],
        ),
        ({"flag_values": "1,3,4", "flag_meanings": "PASS SUSPECT FAIL"}, [1, 3, 4], [1, 0, 0]),
        ({"flag_masks": [1, 2], "flag_meanings": "night spike_detected"}, [1, 2, 3], [1, 0, 0]),
        (
            {"flag_values": [0, 1, 2], "flag_meanings": "accepted inversion no_qc"},
            [0, 1, 2],
            [1, 0, 1],
        ),
        ({}, [1, 4, 9], [1, 0, 0]),
    ],
)
def test_quality_flags(tmp_path, attributes, flags, good):
    points = xr.Dataset({name: ("n", [5.0] * 3) for name in ("lat", "lon", "t", "error_std")})
    points.assign(t_qc=("n", flags, attributes)).to_netcdf(tmp_path / "obs.nc")
    assert list(read(tmp_path / "obs.nc", cycling=False).status == 0) == good
    assert list(read(tmp_path / "obs.nc", cycling=False, good_flags=flags[2:]).status == 0) == [
        0,
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("place", "kind", "index"),
    [
        ("0 0 0 -2", -7, (1, 1, 0)),
        ("-0.6981317007977318 0 100 3", 1, (1, 0, 1)),
        ("-0.6981317007977318 0 2 1", 1, (1, 0, 1)),
    ],
)
def test_darts_identities_depths_and_levels(tmp_path, place, kind, index):
    (tmp_path / "obs").write_text(
        "obs_sequence\nobs_type_definitions\n1\n1 T\nnum_copies: 1 num_qc: 0\nnum_obs: 1 "
        "max_num_obs: 1\nobservation\nfirst: 1 last: 1\nOBS 1\n15\n-1 -1 "
        f"-1\nobdef\nloc3d\n{place}\nkind\n{kind}\n0 0\n1\n"
    )
    departure = hpcpf.analyse(PRIOR, None, tmp_path / "obs", "none").feedback["forecast_departure"]
    assert departure == pytest.approx(-NOISE[:, *index].mean())
