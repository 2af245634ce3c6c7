"""Models with the Basic Model Interface: one of Landlab's, and a bucket that can misbehave."""

import warnings
from importlib.util import find_spec

import numpy as np
import pytest

import hpcpf
from tests.support import contents, launch, sets

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
NAME = "topographic__elevation"
HILL = """
linear_diffuser: {linear_diffusivity: 0.1}
clock: {start: 0.0, stop: 1000.0, step: 2.0}
grid:
  RasterModelGrid:
  - [6, 8]
  - xy_spacing: [2.0, 3.0]
  - fields: {node: {topographic__elevation: {plane: [{point: [0, 0, 0], normal: [0.1, 0.2, 1]}]}}}
"""
needs_landlab = pytest.mark.skipif(not find_spec("landlab"), reason="Landlab is not installed")


@pytest.fixture
def hill(tmp_path):
    (tmp_path / "hill.yaml").write_text(HILL)
    (file := tmp_path / "hill.toml").write_text(
        '[model]\nname = "bmi"\ncomponent = "landlab.bmi.components:LinearDiffuserBMI"\n'
        f'config = "hill.yaml"\nvariables = ["{NAME}"]\n'
        '[model_error]\nkind = "white"\nstd = 0.02\n[ensemble]\nsize = 8\ninitial_spread = 0.5\n'
        "[observations]\nevery = 2\nstride = 1\nerror_std = 0.05\n[run]\ncycles = 4\n"
        '[filter]\nname = "letkf"\nradius = 4\n'
    )
    return file


@needs_landlab
def test_members_are_stepped_as_landlab_steps_them(hill):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from landlab import RasterModelGrid
        from landlab.components import LinearDiffuser

    with hpcpf.Assimilator(hill, {"model_error.kind": "none"}) as job:
        first = job.states.copy()
        job.forecast(3)
        found = job.states.copy()
    for before, after in zip(first, found, strict=True):
        grid = RasterModelGrid((6, 8), xy_spacing=(2.0, 3.0))
        heights = grid.add_field(NAME, before.copy(), at="node")
        diffuser = LinearDiffuser(grid, linear_diffusivity=0.1)
        for _ in range(3):
            diffuser.run_one_step(2.0)
        np.testing.assert_array_equal(after, heights)
        assert abs(after - before).max() > 0.05


@needs_landlab
@pytest.mark.slow
def test_a_twin_has_landlabs_axes_and_the_same_bits_on_any_ranks(hill):
    for more, ranks in (
        (["-o", "one"], 1),
        (["-o", "two", *sets("run.cycles=2")], 3),
        (["-o", "two", "--resume"], 2),
    ):
        done = launch("run", hill, *more, ranks=ranks, cwd=hill.parent)
        assert done.returncode == 0, done.stderr
    assert contents(hill.parent / "one") == contents(hill.parent / "two")
    results = hpcpf.open_run(hill.parent / "one")
    assert (results.ensemble.x.values[1], results.ensemble.y.values[1]) == (2, 3)
    assert results.summary["rmse"] < 0.1


class Bucket:
    """Its rain goes by its own clock."""

    names, start = ("water", "snow"), 5.0

    def initialize(self, config):
        self.time, self.values = self.start, {"water": 1.0, "snow": 2.0}

    def update(self):
        self.values["water"] = 0.5 * self.values["water"] + self.time + self.values["snow"]
        self.time += 1

    def get_value(self, name, dest):
        dest[:] = self.values[name]

    def set_value(self, name, src):
        self.values[name] = float(src[0])

    def get_current_time(self):
        return self.time

    def get_time_step(self):
        return 1.0

    def get_input_var_names(self):
        return ()

    def get_output_var_names(self):
        return self.names

    def get_var_type(self, name):
        return "float64"

    def get_var_nbytes(self, name):
        return 8


class Freezing(Bucket):
    def update(self):
        self.values["snow"] += 0.1 * self.values["water"]
        super().update()


class FreezingLate(Bucket):
    def update(self):
        self.values["snow"] += 0.1 * self.values["water"] * (self.time > 20)
        super().update()


class Deaf(Bucket):
    def set_value(self, name, src):
        pass


def bucket(name, variables=("water",), start=5):
    model = {"name": "bmi", "component": f"{__name__}:{name}", "variables": list(variables)}
    return {"model": model, "run.start_time": start, "ensemble": {"size": 3, "initial_spread": 1}}


def test_each_member_has_the_right_time_even_in_a_copy_and_from_a_later_start():
    with hpcpf.Assimilator({}, bucket("Bucket", start=7) | {"filter.name": "etkf"}) as job:
        first = job.states.copy()
        with job.copy() as other:
            other.forecast(4)
        job.forecast(2)
        np.testing.assert_allclose(job.states, 0.5 * (0.5 * first + 9) + 10)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (bucket("Freezing"), "hidden state.*'water'"),
        (bucket("FreezingLate"), "hidden state.*'water'"),
        (bucket("Deaf"), "forgets what set_value"),
        (bucket("Bucket", ["watr"]), "'watr'.*water"),
        (bucket("Bucket", start=0), "run.start_time = 5"),
        (bucket("Absent"), "model.component"),
    ],
)
def test_faults_are_refused(tmp_path, settings, words):
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.run({}, tmp_path / "run", settings | {"filter.name": "etkf"})


def test_all_of_the_state_cures_hidden_state(tmp_path):
    settings = bucket("Freezing", Bucket.names) | {"filter.name": "etkf", "run.cycles": 2}
    assert hpcpf.run({}, tmp_path / "run", settings).summary["cycles"] == 2
