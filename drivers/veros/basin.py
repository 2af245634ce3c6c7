"""A set-up for Veros: a small basin with a headland and a shelf, driven by wind and heat.

It has no salt, and knows nothing of hpcpf. ``veros run basin.py`` starts it from rest.
"""

from typing import Any

from veros import VerosSetup, veros_routine
from veros.core.operators import numpy as npx

DAY = 86_400.0


class Basin(VerosSetup):
    @veros_routine
    def set_parameter(self, state: Any) -> None:
        state.settings.update(
            identifier="basin",
            nx=14,
            ny=16,
            nz=5,
            x_origin=0.0,
            y_origin=16.0,
            coord_degree=True,
            dt_mom=DAY / 24,
            dt_tracer=DAY,
            runlen=30 * DAY,
            restart_output_filename="restart.h5",
            enable_hor_friction=True,
            A_h=2e5,
            enable_bottom_friction=True,
            r_bot=1e-6,
            enable_hor_diffusion=True,
            K_h=2000.0,
            enable_implicit_vert_friction=True,
            kappaM_0=1e-3,
            kappaH_0=1e-4,
            enable_conserve_energy=False,
            eq_of_state_type=1,
        )

    @veros_routine
    def set_grid(self, state: Any) -> None:
        ocean = state.variables
        ocean.dxt, ocean.dyt = npx.full_like(ocean.dxt, 2.0), npx.full_like(ocean.dyt, 2.0)
        ocean.dzt = npx.array([500.0, 400.0, 300.0, 200.0, 100.0])

    @veros_routine
    def set_coriolis(self, state: Any) -> None:
        ocean = state.variables
        rate = 2 * state.settings.omega * npx.sin(npx.radians(ocean.yt))
        ocean.coriolis_t = npx.ones_like(ocean.coriolis_t) * rate

    @veros_routine
    def set_topography(self, state: Any) -> None:
        """`kbot` is the deepest wet level, counted from the bottom, and 0 on land."""
        ocean = state.variables
        lon, lat = ocean.xt[:, None], ocean.yt[None, :]
        headland, shelf = (lon < 6) & (lat > 38), (lon > 20) & (lat < 24)
        ocean.kbot = npx.where(headland, 0, npx.where(shelf, 3, 1))

    @veros_routine
    def set_initial_conditions(self, state: Any) -> None:
        ocean = state.variables
        profile = 4 + 14 * npx.exp(ocean.zt / 400)
        ocean.temp = npx.stack([profile * ocean.maskT] * 3, axis=-1)
        wind = -0.1 * npx.cos(2 * npx.pi * (ocean.yt - 15) / 32)
        ocean.surface_taux = wind * ocean.maskU[:, :, -1]

    @veros_routine
    def set_forcing(self, state: Any) -> None:
        """The top level takes the air's temperature within about 100 days."""
        ocean = state.variables
        air = 22 - (ocean.yt - 15) / 3
        gap = air - ocean.temp[:, :, -1, ocean.tau]
        ocean.forc_temp_surface = ocean.dzt[-1] / (100 * DAY) * gap * ocean.maskT[:, :, -1]

    @veros_routine
    def set_diagnostics(self, state: Any) -> None:
        """A run from rest writes the grid and its masks to basin.snapshot.nc."""
        if state.settings.restart_input_filename:
            state.diagnostics.clear()
            return
        snapshot = state.diagnostics["snapshot"]
        snapshot.output_variables = ["maskT", "maskU", "maskV", "maskW", "maskZ"]
        snapshot.output_frequency = state.settings.runlen

    @veros_routine
    def after_timestep(self, state: Any) -> None:
        pass
