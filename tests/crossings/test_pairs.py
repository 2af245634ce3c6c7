"""Features that meet. `make test` takes each pair with some filters, `make test-slow` with more."""

import json
import re
from collections import defaultdict

import numpy as np
import pytest

import hpcpf
from hpcpf.filters.features import Feature, takes
from tests.crossings import cases, linear
from tests.crossings.cases import EXACT, INEXACT, Case, cycle, outcome, sample
from tests.crossings.linear import CYCLES, STEPS, VALUES
from tests.support import launch

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")

ALL = cases.all_cases()
ACCEPTED = [case for case in ALL if not case.is_refused]


def is_exact(case):
    linear_in_state = Feature.TRANSFORM not in case or takes(case.method, Feature.TRANSFORM)
    if Feature.PARAMETERS in case and (Feature.SCOPES in case or Feature.VERTICAL in case):
        return False  # a local analysis updates them with caution
    if Feature.WINDOW in case and Feature.TRANSFORM in case and case.family in ("eakf", "esmda"):
        return False  # between their steps, they update the window's samples untransformed
    return case.family in EXACT and linear_in_state and not INEXACT & set(case.features)


def sampled(chosen, every, slow_every=1):
    """A slow test has the cases of a family, which keeps their number readable."""
    quick = [pytest.param([case], id=str(case)) for case in cases.quick_sample(chosen, every)]
    families = defaultdict(list)
    for case in sample(chosen, slow_every):
        families[case.family].append(case)
    slow = [pytest.param(families[name], id=name, marks=pytest.mark.slow) for name in families]
    return pytest.mark.parametrize("chosen", quick + slow)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    cases.write_inputs(folder)
    return folder


def completed(case, inputs):
    """The members' first values of the parameter, and the results."""
    with hpcpf.Assimilator({}, case.settings(inputs), workspace=inputs) as job:
        sources = job.parameters.get("source", np.ones(linear.MEMBERS)).copy()
        for number in range(CYCLES):
            cycle(case, job, number + 1)
        return sources, outcome(job)


def evidence(case, sources, inputs, tmp_path):
    used = np.zeros(VALUES.shape, bool)
    used[np.array(case.steps) - 1] = True
    if "withhold" in case:
        free = Case("none", tuple({"withhold", Feature.WINDOW} & set(case.features)))
        done = hpcpf.run({}, tmp_path / "free", free.settings(inputs), overwrite=True)
        used[used] = done.feedback.status == "used"
        assert 0 < used.sum() < len(case.steps) * len(linear.PLACES)
    return linear.evidence(sources, used, Feature.PREDICT in case, Feature.CORRELATED in case)


def test_every_feature_of_the_table_is_crossed():
    assert set(Feature) <= set(cases.KEYS)


def test_the_kalman_filters_take_every_pair_that_means_something():
    refused = {case.features for case in ALL if case.family == "letkf" and case.is_refused}
    assert {pair for pair in refused if Feature.PATHS not in pair} == {
        (Feature.WINDOW, Feature.HALVES)
    }


@sampled([case for case in ACCEPTED if is_exact(case)], 3)
def test_a_pair_gives_the_kalman_answer(chosen, inputs, tmp_path):
    for case in chosen:
        sources, found = completed(case, inputs)
        free, linearised = (
            linear.free_run(sources),
            np.log if Feature.TRANSFORM in case else np.array,
        )
        prior, posterior = [free[-1]], [linearised(found["states"])]
        if Feature.PARAMETERS in case:
            prior.append(sources[:, None])
            posterior.append(found["source"][:, None])
        if Feature.LAG in case:
            prior.append(free[-1 - STEPS])
            posterior.append(linearised(found["past 0"]))
        mean, covariance = linear.kalman(
            np.hstack(prior), *evidence(case, sources, inputs, tmp_path)
        )
        members = np.hstack(posterior)
        np.testing.assert_allclose(members.mean(axis=0), mean, atol=1e-8, err_msg=str(case))
        np.testing.assert_allclose(np.cov(members.T), covariance, atol=1e-8, err_msg=str(case))


@sampled([c for c in ACCEPTED if c.family == "importance" and not INEXACT & set(c.features)], 1)
def test_a_pair_gives_the_exact_weights(chosen, inputs, tmp_path):
    for case in chosen:
        sources, found = completed(case, inputs)
        expected = linear.weights(*evidence(case, sources, inputs, tmp_path))
        np.testing.assert_allclose(np.exp(found["log_weights"]), expected, 1e-8, err_msg=str(case))


def refusal(case, inputs, folder):
    try:
        if case.by_hand:
            with hpcpf.Assimilator({}, case.settings(inputs), workspace=inputs) as job:
                cycle(case, job, 1)
        else:
            hpcpf.run({}, folder, case.settings(inputs))
    except hpcpf.InputError as error:
        return str(error)
    return "accepted"


@sampled([case for case in ALL if case.is_refused], 5)
def test_a_pair_that_cannot_work_is_refused_with_a_reason(chosen, inputs, tmp_path):
    for case in chosen:
        message = refusal(case, inputs, tmp_path / "run")
        assert re.search("since|needs|cannot be|already begun", message), f"{case}: {message}"
        assert not (tmp_path / "run").exists(), str(case)


@sampled([case for case in ACCEPTED if not case.by_hand], 30, 5)
def test_a_resumed_run_has_the_bits_of_an_assimilator(chosen, inputs, tmp_path):
    for case in chosen:
        settings, folder = case.settings(inputs), tmp_path / str(case)
        hpcpf.run({}, folder, settings | {"run.cycles": CYCLES - 1})
        stored = hpcpf.run({}, folder, settings, resume=True).ensemble
        found = completed(case, inputs)[1]
        assert stored.u.values.tobytes() == found["states"].tobytes(), str(case)
        assert stored.log_weight.values.tobytes() == found["log_weights"].tobytes(), str(case)
        if "source" in found:
            assert stored.parameter_source.values.tobytes() == found["source"].tobytes(), str(case)


@sampled([case for case in ACCEPTED if not case.by_hand], 90, 9)
def test_forecasts_leave_a_pair_its_bits_and_repeat_its_own(chosen, inputs, tmp_path):
    """With no model error, a forecast to the next analysis is the filter's own."""
    for case in chosen:
        settings = case.settings(inputs) | {
            "forecast.leads": [1, STEPS],
            "forecast.with_error": False,
        }
        run = hpcpf.run({}, tmp_path / str(case), settings)
        assert run.ensemble.u.values.tobytes() == completed(case, inputs)[1]["states"].tobytes(), (
            str(case)
        )
        if "model_error.kind" not in settings and "no scores" not in case:
            own = run.feedback.isel(observation=slice(-len(linear.PLACES), None))
            found = run.verification["forecast_mean"].sel(lead=STEPS)[-len(linear.PLACES) :]
            expected = (own["value"] - own["forecast_departure"]).values
            np.testing.assert_allclose(found, expected, 1e-7, err_msg=str(case))


#: A fit turns these off, or has them in another form.
NOT_IN_FITS = {Feature.PARAMETERS, Feature.JITTER, "gross_error"}


@sampled([c for c in ACCEPTED if not (c.by_hand or NOT_IN_FITS & set(c.features))], 60, 9)
def test_a_fit_has_the_evidence_of_a_pairs_run(chosen, inputs, tmp_path):
    """The errors' size is stated wrongly, and put right by the fit's start."""
    for case in chosen:
        settings, key = case.settings(inputs), 'parameters."observations.error_std"'
        evidence = hpcpf.run({}, tmp_path / str(case), settings).summary["log_evidence"]
        settings |= {f"{key}.mean": 1, f"{key}.std": 1, f"{key}.start": linear.ERROR}
        settings |= {"fit": {"method": "if2", "iterations": 0, "chains": 1, "replicates": 2}}
        settings["observations.error_std"] = 3
        if evidence is None:
            with pytest.raises(hpcpf.InputError, match="has no estimate of log_evidence"):
                hpcpf.fit({}, tmp_path / "fit", settings, overwrite=True)
            continue
        found = hpcpf.fit({}, tmp_path / "fit", settings, overwrite=True).summary
        is_random = found["log_evidence_error"] > 1e-9 or not (
            is_exact(case) or case.family == "importance"
        )
        assert found["log_evidence"] == pytest.approx(evidence, abs=4 if is_random else 1e-7), str(
            case
        )


@pytest.mark.slow
@pytest.mark.timeout(1500)
@pytest.mark.parametrize(("name", "sizes"), [("quick", (1, 2)), ("slow", (1, 3))])
def test_the_bits_are_the_same_on_any_ranks(inputs, name, sizes):
    found = []
    for ranks in sizes:
        done = launch(inputs, name, ranks=ranks, program=["-m", cases.__name__], timeout=1400)
        assert done.returncode == 0, done.stderr[-2000:]
        found.append(json.loads(done.stdout))
    assert len(found[0]) == len(cases.named_sample(name))
    assert [case for case in found[0] if len({each[case] for each in found}) > 1] == []
