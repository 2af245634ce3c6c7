"""Errors that are not as stated, on a linear model whose best filter is known."""

import json

import numpy as np
import pytest

import hpcpf
from hpcpf.filters.registry import FILTERS
from tests.filters.cases import smooth_prior
from tests.observations.flawed import (
    POINTS,
    SIZE,
    assimilate,
    kalman_rms,
    normal,
    tables,
    truth_of,
    write,
)
from tests.support import choosing, contents, run, torus

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
CYCLES = 100
TRUTH = truth_of(CYCLES)
LETKF = {"name": "letkf", "radius": 12, "inflation": 1.0}
AUTO = {"error_scale": "auto"}


def observed(folder, errors, truth=TRUTH, points=POINTS, name="obs.csv"):
    return {"file": write(folder / name, truth[: len(errors)], errors, points)}


def test_errors_three_times_as_large_as_stated(tmp_path):
    found = assimilate(tmp_path, TRUTH, observed(tmp_path, 3 * normal(CYCLES)))
    assert found["observation_errors"][0]["scale"] == pytest.approx(3, rel=0.06)
    assert found["rms"] < 1.2 * kalman_rms(std=3)
    assert found["lost_cycles"] == 0
    (warning,) = found["warnings"]
    assert "the errors of this set look 2.9 times what you stated" in warning


@pytest.mark.parametrize("inflation", [0.8, 1.0, 1.6])
def test_the_estimate_holds_whatever_the_gain(tmp_path, inflation):
    """Desroziers's own estimate is far off unless the spread is right."""
    given = observed(tmp_path, normal(CYCLES) / 2) | AUTO
    found = assimilate(tmp_path, TRUTH, given, LETKF | {"inflation": inflation})
    assert found["observation_errors"][0]["scale"] == pytest.approx(0.5, rel=0.1)


@pytest.mark.slow
def test_the_estimate_in_time_needs_no_neighbours(tmp_path):
    """Far-apart stations, and a spread so large that the analyses follow them closely."""
    given = observed(tmp_path, 2 * normal(300, 4), truth_of(300), POINTS[::8]) | AUTO
    found = assimilate(tmp_path, truth_of(300), given, LETKF | {"radius": 2}, noise=2.0)
    assert found["observation_errors"][0]["scale"] == pytest.approx(2, rel=0.15)


@pytest.mark.slow
def test_too_small_a_spread_is_not_blamed_on_the_observations(tmp_path):
    found = assimilate(tmp_path, TRUTH, observed(tmp_path, normal(CYCLES)), noise=0.03)
    assert found["inflation"] > 1.15
    assert found["error_scale"] == pytest.approx(1, abs=0.03)


def test_the_alarm_blames_the_errors_for_what_they_did(tmp_path):
    given = observed(tmp_path, 3 * normal(30))
    found = assimilate(tmp_path, TRUTH[:30], given, LETKF)
    (warning,) = found["warnings"]
    assert "times what you stated. The filter took them as stated" in warning
    assert found["lost_cycles"] == 0
    unwatched = hpcpf.run(tables(given, LETKF), tmp_path / "plain", {"output.scores": "none"})
    assert np.array_equal(unwatched.fields.u_mean, hpcpf.open_run(tmp_path / "out").fields.u_mean)


@pytest.mark.slow
def test_errors_that_grow_in_the_course_of_a_run(tmp_path):
    errors = normal(CYCLES) * np.where(np.arange(CYCLES) < 35, 1, 3)[:, None]
    found = assimilate(tmp_path, TRUTH, observed(tmp_path, errors))
    assert found["observation_errors"][0]["scale"] == pytest.approx(3, rel=0.1)
    assert found["rms"] < 1.3 * kalman_rms(std=3)
    assert found["lost_cycles"] == 0


@pytest.mark.slow
def test_a_single_gauge(tmp_path):
    truth = truth_of(400)
    given = observed(tmp_path, 3 * normal(400, 1, seed=2), truth, POINTS[:1])
    found = assimilate(tmp_path, truth, given | AUTO, LETKF)
    assert found["observation_errors"][0]["scale"] == pytest.approx(3, rel=0.15)


def two_sets(folder, cycles=CYCLES):
    """A dense set with a bias, and a sparse one whose errors are overstated."""
    dense = observed(folder, normal(cycles) + 1.5, name="dense.csv")
    sparse = observed(folder, normal(cycles, 8, 2) / 2, points=POINTS[::4], name="sparse.csv")
    return [{"name": "dense"} | dense, {"name": "sparse"} | sparse]


def test_a_biased_set_is_corrected_by_another(tmp_path):
    found = assimilate(tmp_path, TRUTH, {"sets": two_sets(tmp_path)} | AUTO, LETKF)
    dense, sparse = found["observation_errors"]
    assert dense["bias_removed"] - sparse["bias_removed"] == pytest.approx(1.5, abs=0.15)
    assert abs(found["errors"].mean()) < 0.4
    assert (dense["scale"], sparse["scale"]) == pytest.approx((1, 0.5), rel=0.12)
    assert "in 'dense': they have a bias of +1." in found["warnings"][0]


@pytest.mark.slow
def test_a_set_with_a_fixed_scale_is_the_anchor(tmp_path):
    dense, sparse = two_sets(tmp_path)
    found = assimilate(tmp_path, TRUTH, {"sets": [dense, sparse | {"error_scale": 0.5}]})
    (only,) = found["observation_errors"]
    assert (only["set"], only["bias_removed"]) == ("dense", pytest.approx(1.5, abs=0.1))
    assert found["rms"] < 1.05 * kalman_rms()


@pytest.mark.slow
def test_sets_in_different_regions_do_not_anchor_each_other(tmp_path):
    truth, half = truth_of(CYCLES, source=0.4 * (POINTS < SIZE // 2)), SIZE // 2
    sets = [
        {"name": name}
        | observed(tmp_path, normal(CYCLES, half, seed), truth, points, f"{name}.csv")
        for seed, (name, points) in enumerate((("west", POINTS[:half]), ("east", POINTS[half:])))
    ]
    found = assimilate(tmp_path, truth, {"sets": sets})
    assert [own["bias_removed"] for own in found["observation_errors"]] == [0, 0]


@pytest.mark.slow
def test_sets_with_different_operators_do_not_anchor_each_other(tmp_path):
    plain = observed(tmp_path, normal(40), name="plain.csv")
    squared = observed(tmp_path, normal(40, seed=2) + 2, TRUTH**2, name="squared.csv")
    sets = [{"name": "plain"} | plain, {"name": "squared", "operator": "square"} | squared]
    found = assimilate(tmp_path, TRUTH[:40], {"sets": sets})["observation_errors"]
    assert [own["bias_removed"] for own in found] == [0, 0]
    assert found[1]["bias"] > 1


@pytest.mark.slow
@pytest.mark.parametrize("source", [0.4, 1.0])
def test_a_drifting_model_is_corrected_as_if_nothing_were_estimated(tmp_path, source):
    truth = truth_of(CYCLES, source=source)
    given = observed(tmp_path, normal(CYCLES), truth)
    found, plain = (assimilate(tmp_path, truth, given | {"error_scale": s}) for s in ("auto", 1))
    assert found["rms"] < 1.05 * plain["rms"]
    assert found["observation_errors"][0]["scale"] == pytest.approx(1, abs=0.1)
    assert "It was taken for the model's" in found["warnings"][-1]


@pytest.mark.slow
def test_a_bias_without_an_anchor_counts_as_error(tmp_path):
    """A chaotic model, which an ensemble that is inflated to fit the bias would spoil."""
    keys = {"ensemble.size": 20, "ensemble.initial_spread": 1, "run.cycles": 200}
    with hpcpf.Assimilator("lorenz96-letkf", keys | {"filter.name": "none"}) as free:
        truth = np.array([free.truth for _ in free])
    path = tmp_path / "obs.csv"
    values, errors = truth + 1 + normal(200, 40), {}
    rows = [f"{0.05 * (t + 1):.2f},{x},{value}" for (t, x), value in np.ndenumerate(values)]
    path.write_text("\n".join(["time,x,value", *rows]))
    keys |= {"observations.file": path, "observations.error_std": 1, "output.fields_every": 1}
    for scale in (1, "auto"):
        chosen = keys | {"filter.name": "auto", "observations.error_scale": scale, "run.burn_in": 0}
        done = hpcpf.run("lorenz96-letkf", tmp_path / "out", chosen, overwrite=True)
        errors[scale] = np.sqrt(np.mean((done.fields.u_mean.values - truth)[80:] ** 2))
    (found,) = done.summary["observation_errors"]
    assert (found["bias_removed"], found["bias_counted"]) == (0, pytest.approx(0.85, abs=0.15))
    assert errors["auto"] < 0.7 * errors[1]


def test_a_biased_station_is_named_and_corrected(tmp_path):
    given = observed(tmp_path, normal(60) + 3 * (POINTS == 5)) | AUTO
    found = assimilate(tmp_path, TRUTH[:60], given, LETKF)
    (station,) = found["observation_errors"][0]["stations"]
    assert station == {"place": "x = 5", "bias": pytest.approx(3, abs=0.4), "removed": True}
    assert abs(found["errors"][:, 5].mean()) < 0.2
    assert "at x = 5 (removed)" in found["warnings"][0]


@pytest.mark.slow
def test_outliers_cost_little(tmp_path):
    wild = np.random.default_rng(3).random((CYCLES, SIZE)) < 0.05
    found = assimilate(tmp_path, TRUTH, observed(tmp_path, normal(CYCLES) * np.where(wild, 20, 1)))
    assert found["rms"] < 1.2 * kalman_rms()
    assert found["observation_errors"][0]["outlier_share"] == pytest.approx(0.05, abs=0.015)


@pytest.mark.slow
def test_harm_shows_in_later_observations(tmp_path):
    given = observed(tmp_path, normal(CYCLES), 0 * TRUTH) | AUTO
    found = {}
    for inflation in (1, 30):
        chosen = tables(given, {"name": "letkf", "radius": 1, "inflation": inflation})
        summary = hpcpf.run(chosen, tmp_path / str(inflation), {"model.memory": 0.65}).summary
        found[inflation] = sum("later observations of 'u'" in w for w in summary["warnings"])
    assert found == {1: 0, 30: 1}


def single(values, std=0.3, method="auto", **keys):
    states = smooth_prior(torus(80), 31)
    errors = 0.3 * np.random.default_rng(5).standard_normal(80)
    table = {"x": np.arange(80.0), "value": states[0] + errors + values, "error_std": std}
    return hpcpf.analyse(states[1:], torus(80), table, method, **keys)


def test_one_outlier_is_as_good_as_left_out_but_a_front_is_believed():
    spike, front = 30.0 * (np.arange(80) == 40), 30.0 * (abs(np.arange(80) - 36) < 13)
    options = {"method": "etkf", "settings": {"observations.error_scale": "auto"}}
    found, without = single(spike, **options), single(spike, 0.3 + spike * 1e4, "etkf")
    assert np.allclose(found.states.mean(axis=0), without.states.mean(axis=0), atol=0.01)
    assert found.summary["outliers"] == 1
    assert single(front).summary["outliers"] <= 4


def test_a_fixed_scale_multiplies_the_stated_errors(tmp_path):
    scaled = single(0, 0.15, "etkf", settings={"observations.error_scale": 2})
    assert np.allclose(scaled.states, single(0, 0.3, "etkf").states)
    keys = "filter.name=none", "run.cycles=2", "observations.error_std=10"
    plain, told = (run(tmp_path / s, *keys, f"observations.error_scale={s}") for s in "12")
    assert told["innovation_rms"] == plain["innovation_rms"]
    assert told["innovation_ratio"] == pytest.approx(plain["innovation_ratio"] / 4, rel=0.01)


def test_estimates_pass_from_one_analysis_to_the_next(tmp_path):
    from hpcpf.storage.estimates import write_estimates

    states, estimates = 0.5 * smooth_prior(torus(SIZE), 16), None

    def analyse(cycle, std, estimates):
        table = {"x": POINTS, "value": 3 * normal(9)[cycle]}
        keys = {"observations.error_std": std}
        return hpcpf.analyse(states, torus(SIZE), table, "auto", settings=keys, estimates=estimates)

    for cycle in range(8):
        last = analyse(cycle, 1.0, estimates)
        states, estimates = last.states, last.estimates
    assert estimates["error_scale"] == pytest.approx([3], rel=0.15)
    write_estimates(tmp_path / "estimates.nc", estimates)
    from_file = analyse(8, 1.0, tmp_path / "estimates.nc")
    assert np.array_equal(from_file.states, analyse(8, 1.0, estimates).states)
    assert analyse(8, 3.0, estimates).summary["error_scale"] == 1  # the user has taken the advice
    with pytest.raises(hpcpf.InputError, match="damaged"):
        analyse(8, 1.0, estimates | {"error_records": estimates["error_records"][:-3]})


@pytest.mark.slow
def test_a_filter_that_steers_its_forecast_finds_the_same_scale(tmp_path):
    given = observed(tmp_path, 3 * normal(40)) | AUTO | {"every": 1}
    found = assimilate(tmp_path, TRUTH[:40], given, {"name": "ewpf"})
    assert found["observation_errors"][0]["scale"] == pytest.approx(3, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_keeps_errors_that_are_as_stated(tmp_path, name):
    keys = "run.cycles=4", "observations.error_scale=auto", "observations.error_std=1"
    assert run(tmp_path, *choosing(name), *keys)["error_scale"] == pytest.approx(1, abs=0.2)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "etkf"])
def test_the_same_bits_on_any_ranks_and_resumed(groups, folder, method):
    """The root keeps the observations of the one, and all ranks hold those of the other."""
    for _ in groups(1):
        (folder / "sets.json").write_text(json.dumps(two_sets(folder, 12)))
    for comm in groups(1, 3, 2):
        sets = json.loads((folder / "sets.json").read_text())
        chosen = tables({"sets": sets, "error_std": 0.5, "withhold": 0.1} | AUTO, method)
        name, cycles = {1: ("whole", 12), 3: ("cut", 8), 2: ("cut", 12)}[comm.size]
        hpcpf.run(
            chosen, folder / name, {"run.cycles": cycles}, comm=comm.mpi, resume=comm.size == 2
        )
    for _ in groups(1):
        whole = contents(folder / "whole")
        assert contents(folder / "cut") == whole
        assert whole["summary"]["observation_errors"][0]["scale"] > 1.5
        assert whole["summary"]["observation_errors"][0]["bias_removed"] > 0.5


@pytest.mark.slow
def test_a_sensor_that_fails_is_left_out_and_named(tmp_path):
    errors = normal(60) - 25 * np.outer(np.arange(60) >= 25, POINTS == 9)
    found = assimilate(tmp_path, TRUTH[:60], observed(tmp_path, errors))
    assert abs(found["errors"][:, 9]).max() < 1.5
    (station,) = found["observation_errors"][0]["stations"]
    assert (station["place"], station["bias"]) == ("x = 9", pytest.approx(-25, abs=3))


@pytest.mark.slow
def test_a_lone_gauge_is_believed_in_a_flood_but_not_once_it_has_had_spikes(tmp_path):
    flood = np.zeros((40, 1))
    flood[30:, 0] = 30 * 0.9 ** np.arange(10)
    spikes = 30.0 * np.isin(np.arange(40), (10, 20, 30))[:, None]
    at_peak = {}
    for name, errors in (("flood", flood), ("spikes", spikes)):
        given = observed(tmp_path, normal(40, 1) + errors, points=POINTS[:1])
        at_peak[name] = assimilate(tmp_path, TRUTH[:40], given)["errors"][10, 0]
    assert at_peak["flood"] > 20
    assert abs(at_peak["spikes"]) < 3


@pytest.mark.slow
def test_a_source_that_neighbours_agree_on_is_no_bias_of_theirs(tmp_path):
    truth = truth_of(CYCLES, source=0.6 * np.isin(POINTS, (10, 11, 12)))
    found = assimilate(tmp_path, truth, observed(tmp_path, normal(CYCLES), truth))
    assert not [own for own in found["observation_errors"][0]["stations"] if own["removed"]]


def test_an_assimilator_warns_when_it_is_closed(tmp_path):
    job = hpcpf.Assimilator(tables(observed(tmp_path, 4 * normal(8)) | AUTO, LETKF))
    assert list(job)[-1]["error_scale"] == pytest.approx(4, rel=0.15)
    with pytest.warns(UserWarning, match="times what you stated"):
        job.close()


def test_a_logarithm_of_many_zeros_is_warned_of():
    rain = np.maximum(smooth_prior(torus(20), 10) - 2, 0)
    table = {"x": [3], "value": [1], "error_std": 0.1}
    keys = {"variables.u.minimum": 0, "variables.u.transform": "log"}
    for states, warned in ((rain, True), (rain + 1, False)):
        found = hpcpf.analyse(states, torus(20), table, "letkf", settings=keys).summary["warnings"]
        assert any("lie on its minimum" in text for text in found) == warned
