from dataclasses import dataclass

import hpcpf


@dataclass(frozen=True)
class Mixed(hpcpf.Localized):
    """The mean of a particle filter, with the anomalies of a Kalman filter."""

    min_ess: float = hpcpf.option(0.3, "flatten the weights up to this ESS", minimum=0, maximum=1)

    def transform(self, evidence, values):
        # The axes of values are places, the state's values at each place, and members.
        weights = evidence.weights(self.min_ess)[:, None, :]
        mean = (weights * values).sum(axis=2, keepdims=True)
        anomalies = values - values.mean(axis=2, keepdims=True)
        return mean + evidence.observed.solve(anomalies, evidence.spread, -0.5)
