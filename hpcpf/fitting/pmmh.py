"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010).

A chain accepts a proposal by a filter's estimate of its likelihood, and keeps that estimate while
it stays. If the estimate has no bias, the chain has the exact posterior, however few the particles.

The warm-up is cut into windows. After each, the chains' recent draws give the proposals their
shape, and replicates of one filter the number of particles. Nothing adapts after the warm-up.
"""

import math
from collections.abc import Mapping

import numpy as np

from hpcpf.diagnostics.mixing import effective_draws, r_hat
from hpcpf.errors import InputError
from hpcpf.fitting.likelihoods import TOO_NOISY, WANTED_VARIANCE
from hpcpf.fitting.method import Fitted, Method, Outcome, plain, root_of
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.storage.arrays import Labelled

#: Where the windows end, as parts of the warm-up. None is shorter than `_SHORTEST`.
_WINDOWS, _SHORTEST = (0.05, 0.1, 0.2, 0.35, 0.55, 0.8, 1.0), 10
#: The share of a random walk's steps that should be accepted, if the likelihood has no noise.
_ACCEPTED = 0.33
#: Early in the warm-up, a chain whose log posterior lies this far below another's joins that.
_FAR_BELOW = 25.0
#: The chains have mixed if no R-hat is above the first, and no effective size below the second.
MOST_R_HAT, FEWEST_DRAWS = 1.05, 100


class Pmmh(Method):
    kept = (
        *("done", "warm_up", "free", "logs", "draws", "estimates", "accepted", "leapt"),
        *("shape", "scales", "centre", "root", "leaping", "variance", "window"),
    )

    def begin(self) -> None:
        chains, size, length = self.settings.chains, len(self.unknowns), self.settings.length
        self.done, self.warm_up = 0, self.settings.adapting
        self.free, self.logs = self.first_values(chains, min(1 + self.warm_up // 100, 10))
        #: for each iteration and chain. One that has `leapt` was given an independent proposal
        self.draws, self.estimates = np.zeros((length, chains, size)), np.zeros((length, chains))
        self.accepted, self.leapt = np.zeros((2, length, chains), bool)
        #: a root of the random walk's covariance, and each chain's factor on it
        self.shape, self.scales = 0.3 * np.eye(size), np.ones(chains)
        #: the independent proposals' law, and their share of all
        self.centre, self.root, self.leaping = np.zeros(size), np.eye(size), 0.0
        #: of the log-likelihood; and the iteration at which the window began
        self.variance, self.window = 0.0, 0
        self._measure_noise(self.free[self.logs.argmax()], resize=not self.warm_up)

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """It may be given more iterations, and keeps its warm-up."""
        super().restore(saved)
        if (length := self.settings.length) < max(self.done, self.warm_up + 4):
            raise InputError(
                f"the fit has done {self.done:,} iterations, with a warm-up of {self.warm_up:,}, "
                f"and fit.iterations is {length:,}. Raise it, or choose another folder with -o."
            )
        for name in ("draws", "estimates", "accepted", "leapt"):
            old = getattr(self, name)[: self.done]
            setattr(self, name, np.zeros((length, *old.shape[1:]), old.dtype))
            getattr(self, name)[: self.done] = old

    @property
    def progress(self) -> tuple[int, int, str]:
        recent = self.accepted[max(0, self.done - 100) : max(1, self.done)].mean()
        words = f"log-likelihood {self.logs.mean():.1f}, {recent:.0%} accepted"
        return self.done, self.settings.length, words

    def step(self) -> None:
        rng, chains = self.likelihoods.generator("pmmh", self.done), len(self.free)
        fitted, leaps = Fitted(self.centre, self.root), rng.random(chains) < self.leaping
        steps = self.scales[:, None] * rng.standard_normal(self.free.shape) @ self.shape.T
        offered = np.where(leaps[:, None], fitted.draw(rng, chains), self.free + steps)
        both, logs = np.vstack([offered, self.free]), self.likelihoods.at(offered)
        densities = self.unknowns.log_prior(both) - np.tile(leaps, 2) * fitted.log_density(both)
        ratios = logs - self.logs + densities[:chains] - densities[chains:]
        taken = np.log(rng.random(chains)) < ratios
        self.free[taken], self.logs[taken] = offered[taken], logs[taken]
        self.draws[self.done], self.estimates[self.done] = self.free, self.logs
        self.accepted[self.done], self.leapt[self.done] = taken, leaps
        self.done += 1
        if self.done <= self.warm_up:
            self._adapt_scales(np.exp(np.minimum(np.nan_to_num(ratios, nan=-np.inf), 0)), ~leaps)
            if self._window_ends():
                self._end_window()

    def _adapt_scales(self, chances: Array, walked: Mask) -> None:
        """Noise alone makes a chain reject, however short its steps."""
        noise = 0.0 if self.tally.common else min(self.variance, 2 * TOO_NOISY)
        wanted = _ACCEPTED * math.erfc(math.sqrt(noise) / 2)
        gain = 1.5 / math.sqrt(self.done - self.window + 3)
        self.scales[walked] *= np.exp(gain * (chances[walked] - wanted))

    def _window_ends(self) -> bool:
        ends = {round(part * self.warm_up) for part in _WINDOWS}
        is_long = self.done - self.window >= _SHORTEST or self.done == self.warm_up
        return self.done in ends and is_long

    def _end_window(self) -> None:
        recent, size = slice(self.done // 2, self.done), len(self.unknowns)
        draws, moves = self.draws[recent], self.accepted[recent].sum()
        heights = (self.estimates[recent] + self.unknowns.log_prior(draws)).mean(axis=0)
        behind = heights < heights.max() - _FAR_BELOW - size - 3 * math.sqrt(
            min(self.variance, 1e4)
        )
        if self.done < 0.6 * self.warm_up:
            self.free[behind], self.scales[behind] = (
                self.free[heights.argmax()],
                self.scales[heights.argmax()],
            )
        draws = draws[:, ~behind]
        # The covariance that would make the present steps right counts as some moves of its own.
        ideal = 2.38**2 / size
        before = self.shape @ self.shape.T * np.median(self.scales[~behind]) ** 2 / ideal
        trust = moves / (moves + 3 * size)

        def covariance(anomalies: Array) -> Array:
            rows = anomalies.reshape(-1, size)
            return np.asarray(trust * rows.T @ rows / len(rows) + (1 - trust) * before)

        self.centre = draws.mean(axis=(0, 1))
        self.shape = root_of(ideal * covariance(draws - draws.mean(axis=0)))
        self.root, self.scales = root_of(covariance(draws - self.centre)), np.ones(len(self.scales))
        self.leaping, self.window = self._share_of_leaps(), self.done
        self._measure_noise(draws[:, heights[~behind].argmax()].mean(axis=0), resize=True)

    def _share_of_leaps(self) -> float:
        """An independent proposal that is accepted is worth many steps of a walk."""
        if self.done < 0.3 * self.warm_up:
            return 0.0
        leapt, accepted = (own[self.window : self.done] for own in (self.leapt, self.accepted))
        if self.done < self.warm_up or leapt.all() or not leapt.any():
            return 0.5
        return 0.8 if accepted[leapt].mean() > 0.4 * accepted[~leapt].mean() else 0.2

    def _measure_noise(self, free: Array, resize: bool) -> None:
        """The chains then get new estimates, so that none stays stuck on a lucky one."""
        likelihoods, tally = self.likelihoods, self.tally
        self.variance = likelihoods.noise(free, min(4 + self.warm_up // 40, 24))
        if resize and not 0.5 < self.variance / WANTED_VARIANCE < 1.5:
            size = likelihoods.size_for(self.variance)
            self.variance, tally.particles = self.variance * tally.particles / size, size
        tally.common = not likelihoods.is_exact and self.variance > TOO_NOISY
        fresh = likelihoods.at(self.free)
        self.logs = np.where(np.isfinite(fresh), fresh, self.logs)

    def outcome(self) -> Outcome:
        free, late = self.draws.swapaxes(0, 1), slice(self.warm_up, None)
        values = self.unknowns.values(free[:, late])
        pooled, each = values.reshape(-1, values.shape[2]), np.moveaxis(values, 2, 0)
        r_hats, sizes = np.array(list(map(r_hat, each))), np.array(list(map(effective_draws, each)))
        low, high = np.quantile(pooled, [0.025, 0.975], axis=0)
        parameters = self.summarised(
            mean=pooled.mean(axis=0),
            spread=pooled.std(axis=0, ddof=1),
            low=low,
            high=high,
            r_hat=r_hats,
            ess=sizes,
        )
        along = ("chain", "draw")
        groups = {}
        for prefix, part in (("", late), ("warmup_", slice(self.warm_up))):
            groups[f"{prefix}posterior"] = self.labelled(along, free[:, part])
            groups[f"{prefix}sample_stats"] = {
                "log_likelihood_estimate": Labelled(along, self.estimates[part].T, "the filter's"),
                "accepted": Labelled(along, self.accepted[part].T.astype(np.int8), "1 for a move"),
            }
        facts = {
            "chains": len(free),
            "iterations": self.done,
            "warm_up": self.warm_up,
            "accepted": float(self.accepted[late].mean()),
            "log_likelihood_spread": plain(math.sqrt(self.variance)),
        }
        draws = free[:, late].reshape(pooled.shape)
        centre = self.unknowns.free(pooled.mean(axis=0))
        return Outcome(parameters, None, centre, draws, groups, facts, self._doubts(r_hats, sizes))

    def _doubts(self, r_hats: Array, sizes: Array) -> list[str]:
        if (r_hats <= MOST_R_HAT).all() and (sizes >= FEWEST_DRAWS).all():
            return []
        worst = int(
            np.nan_to_num(sizes).argmin()
            if (r_hats <= MOST_R_HAT).all()
            else np.nan_to_num(r_hats, nan=np.inf).argmax()
        )
        cure = "Raise fit.iterations, and go on with --resume"
        if self.variance > TOO_NOISY and not self.tally.common:
            cure = (
                f"The log-likelihood varies by {math.sqrt(self.variance):.2g} from filter to "
                "filter, and should by about 1. Use more particles"
            )
        return [
            f"the chains have not mixed, so the posterior cannot be trusted: "
            f"{self.unknowns.names[worst]} has an R-hat of {r_hats[worst]:.2f} and "
            f"{sizes[worst]:.0f} effective draws, where at most {MOST_R_HAT} and at least "
            f"{FEWEST_DRAWS} are needed. {cure}"
        ]
