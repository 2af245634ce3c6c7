"""Stations by name, in long and wide tables."""

import pandas as pd
import pytest

import hpcpf
from hpcpf.errors import InputError
from tests.series.gauges import read

GAUGES = ("Ash", "Elm Ford")
ALL = [(1, "Ash", "Q", 1), (1, "Ash", "T", 2), (1, "Elm Ford", "Q", 3)]
LONG = "date,site,Q\n1985-12-02,Ash,1\n1985-12-02,0071,3\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "q.csv"


@pytest.mark.parametrize(
    "text",
    [
        "date,where,Q,T\n1985-12-02,ash,1,2\n1985-12-02,Elm Ford,3,-\n",
        "Ash\nstation,Q,T,date\nAsh,1,2,1985-12-02\nElm Ford,3,-9999,1985-12-02\n",
        "date,Q_Ash,Ash T,Elm.Ford.Q (L/s),T_Elm_Ford\n1985-12-02,1,2,3000,NA\n",
        "date,Q (Ash),Ash (T),Q (Elm Ford),Ash_rain\n1985-12-02,1,2,3,9\n",
        ",Ash,,Elm Ford,\ndate,Q,T,Q,T\n,m3/s,m3/s,L/s,L/s\n1985-12-02,1,2,3000,\n",
        "date,Q (L/s),,T\ndate,Ash,Elm Ford,Ash\n1985-12-02,1000,3000,2\n",
        pd.DataFrame(
            [[1, 2, 3, None]],
            pd.Index(["1985-12-02"], name="date"),
            pd.MultiIndex.from_product([GAUGES, ["Q", "T"]], names=["station", "variable"]),
        ).to_csv(),
    ],
)
def test_several_variables_at_several_stations(path, text):
    assert read(path, text, ("Q", "T"), GAUGES, "m3/s") == (ALL, [])


def test_a_value_is_not_taken_for_a_stations_number(path):
    text = "date,Q\n1985-12-02,7\n1985-12-03,8\n"
    rows, _ = read(path, text, gauges=("A", "7"), place={"gauge": "a"})
    assert rows == [(1, "A", "Q", 7), (2, "A", "Q", 8)]


@pytest.mark.parametrize("text", [LONG, "date,Ash (m3/s),71\n1985-12-02,1,3\n"])
def test_stations_are_chosen_and_renamed(path, text):
    assert read(path, text, gauges=GAUGES, stations=["ash"]) == (ALL[:1], [])
    assert read(path, text, gauges=GAUGES, stations={"071": "Elm Ford"}) == (ALL[2:], [])


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (LONG, {}, "line 3: gauge is '0071'.*observations.stations"),
        ("date,site_no,Q\n1985-12-02,1,1\n", {}, "line 2: gauge is '1'"),
        (LONG, {"stations": {"71": "Elm"}}, "no place of the model. Did you mean 'Elm Ford'"),
        ("date,Q\n1985-12-02,1\n", {}, 'place = { gauge = "Ash" }'),
        ("date,Q_Ash,Ash_Q\n1985-12-02,1,2\n", {}, "both 'Q_Ash' and 'Ash_Q'"),
    ],
)
def test_unclear_stations_are_refused(path, text, keys, words):
    with pytest.raises(InputError, match=words):
        read(path, text, gauges=GAUGES, **keys)


def test_a_misspelt_station_is_doubted(path):
    _, (warning,) = read(path, "date,Q_Ash,Q_Ash_std,Q_Elm\n1985-12-02,1,1,3\n", gauges=GAUGES)
    assert "'Q_Elm' was not used" in warning


def test_a_model_with_no_places_takes_one_station(path):
    assert "several stations" in read(path, LONG)[1][0]
    assert read(path, stations=71) == ([(1, "Q", 3)], [])


def test_a_station_that_the_table_lacks_is_warned_of(path):
    path.write_text(LONG)
    observations = {"file": path, "stations": ["Ash", "Oak"], "error_std": 1, "variable": "u"}
    settings = {"observations.time_units": "days since 1985-12-01", "observations.place": {"x": 0}}
    with pytest.warns(UserWarning, match="observations.stations names") as caught:
        hpcpf.Assimilator("lorenz96-letkf", {"observations": observations} | settings).close()
    assert ["'Oak'" in str(w.message) for w in caught if "stations" in str(w.message)] == [True]


@pytest.mark.parametrize(
    "text",
    [
        "# Discharge\nagency_cd\tsite_no\tdatetime\t7_00060_00003\t7_00060_00003_cd\n"
        "5s\t15s\t20d\t14n\t10s\nUSGS\t01\t1985-12-02\t1000\tA\nUSGS\t01\t1985-12-03\tIce\tP\n",
        "# Unit of measure:  m?s\n# DATA\nYYYY-MM-DD;hh:mm; Value\n"
        "1985-12-02;--:--;  28.317\n1985-12-03;--:--;  -999.000\n",
        "date,flow\n,cfs\n1985-12-02,1000\n",
    ],
)
def test_the_tables_of_agencies(path, text):
    assert read(path, text, state_units="L/s", variable="Q") == (
        [(1, "Q", pytest.approx(28317, abs=0.2))],
        [],
    )
