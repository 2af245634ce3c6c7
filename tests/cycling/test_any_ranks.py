"""Whole runs give the same bytes on any number of ranks."""

import pytest

from hpcpf.filters.registry import FILTERS
from tests.filters.test_properties import COLUMN
from tests.support import choosing, contents, results, run

pytestmark = pytest.mark.mpi
GRF = "observations.error_kind=grf", "observations.error_length=3"
VECCHIA = "observations.error_kind=exponential", GRF[1], "observations.error_neighbours=10"
SCATTERED = "observations.network=scattered", "observations.count=60", "ensemble.size=11"


def assert_same_on(comms, folder, *settings, preset="smoke"):
    for comm in comms:
        run(folder / str(comm.size), "run.cycles=2", *settings, preset=preset, comm=comm)
        if comm.is_root:
            assert results(folder / str(comm.size)) == results(folder / "1")


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter(groups, folder, name):
    assert_same_on(groups(1, 3), folder, *choosing(name), "ensemble.size=7")


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_resumes_on_other_ranks(groups, folder, name):
    settings = [*choosing(name), "ensemble.size=6", "model.size=16", "run.burn_in=1"]
    settings += ["filter.resample_below=0"] * (name in ("bootstrap", "relaxation"))
    for ranks, cycles in [(3, 2), (5, 3), (2, 5)]:
        for comm in groups(ranks):
            run(folder / "parts", *settings, f"run.cycles={cycles}", comm=comm, resume=True)
    for comm in groups(1):
        run(folder / "whole", *settings, "run.cycles=5", comm=comm)
        assert contents(folder / "parts") == contents(folder / "whole")


@pytest.mark.parametrize("name", COLUMN)
@pytest.mark.parametrize("count", [1, 30])
def test_column_filters_with_scattered_observations_on_a_ring(groups, folder, name, count):
    """Five ranks are more than there are tiles, particles or, in one case, observations."""
    settings = f"filter.name={name}", "ensemble.size=4", "run.burn_in=0", "filter.rtps=0.3"
    network = "observations.network=scattered", f"observations.count={count}"
    assert_same_on(groups(1, 2, 5), folder, *settings, *network, preset="lorenz96-letkf")


@pytest.mark.parametrize("name", COLUMN)
def test_column_filters_with_no_observations(groups, folder, name):
    settings = "observations.unobserved=half", "observations.stride=40", "observations.offset=30"
    assert_same_on(groups(1, 3), folder, f"filter.name={name}", *settings)


@pytest.mark.parametrize(
    "settings",
    [
        ["ensemble.size=32", "model.size=50"],
        ["ensemble.size=7", "observations.unobserved=quadrant"],
        ["ensemble.size=2", "observations.network=random", "observations.count=1"],
        ["ensemble.size=1"],
        ["filter.name=letkf", "filter.block=3", "filter.rotate=true", "model.size=50"],
        ["filter.name=lpf-block", "filter.block=4", "observations.unobserved=half"],
        ["filter.name=lpf-poterjoy", "filter.mapping=true", "filter.min_ess=0.5"],
        ["filter.name=letpf", "filter.block=8", "filter.sinkhorn=0.1", "filter.cost_fraction=0.3"],
        ["filter.name=etkf", "ensemble.size=140", "observations.stride=1"],
        ["filter.name=enkf", "ensemble.size=140", "observations.stride=4"],
        ["filter.name=bootstrap", "filter.jitter=0.5", "observations.error_std=0.5"],
        ["filter.name=bootstrap", "filter.jitter=0.5", "model.size=6", "ensemble.size=600"],
        ["filter.name=optimal", "filter.relaxation=1", "observations.unobserved=quadrant", *GRF],
        ["filter.name=implicit", "observations.operator=square", "ensemble.size=4", *GRF],
        ["filter.name=letkf", "observations.error_order=1.5", *SCATTERED, *GRF],
        ["filter.name=letkf", *SCATTERED, *VECCHIA],
        ["filter.name=auxiliary", "filter.probe=true", "observations.error_std=0.5"],
        ["filter.name=iewpf", "filter.beta=0.5", "ensemble.size=3"],
        ["filter.name=lenkpf", "filter.block=4", "observations.true_error_length=2", *GRF],
        [
            "filter.name=letpf-letkf",
            "filter.first=kalman",
            "filter.particle_filter=etpf2",
            "filter.block=4",
        ],
        *(
            [f"filter.name={name}", "filter.radius=6", "filter.block=4"]
            for name in ("agmf", "merging", "neaf")
        ),
        [*choosing("varps"), "filter.widening=0.1", "ensemble.size=4", "model.size=70", *GRF],
        [*choosing("varps"), "filter.weights=global"],
        ["filter.name=esmda", "filter.rerun=true", "filter.radius=6", "filter.perturb=true"],
        ["filter.name=esmda", "filter.rerun=true", "filter.lag=1", "ensemble.size=4"],
        *(
            ["filter.name=flow", "observations.operator=arctan", "filter.steps=3", more]
            for more in ("filter.radius=inf", "filter.radius=5")
        ),
        ["filter.name=etkpf", "filter.radius=6", "filter.block=4", "filter.stages=2"],
        ["filter.name=letkf", "filter.radius=5", "ensemble.size=130", "model.size=12"],
        ["filter.name=mapping", "filter.flow=kernel", "filter.block=4"],
        [*choosing("varps"), "filter.weights=as-printed", "ensemble.size=4", "model.size=70"],
        ["filter.name=ienks", "filter.window=3", "filter.block=4", "ensemble.size=4"],
        ["filter.name=pfvar", "model.size=40", "observations.operator=square", "ensemble.size=4"],
        ["filter.name=relaxation", "filter.resample_below=0", "observations.error_std=0.5"],
    ],
    ids=" ".join,
)
def test_awkward_sizes(groups, folder, settings):
    assert_same_on(groups(1, 2, 3, 5), folder, *settings)
