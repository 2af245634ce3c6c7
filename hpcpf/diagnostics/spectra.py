"""The variance of lines or planes by wavenumber."""

import numpy as np

from hpcpf.kernels.arrays import Array


def spectrum(fields: Array, wraps: tuple[bool, ...]) -> Array:
    """For each whole number of waves across the domain, its part of the fields' mean square.

    `fields` has a sample along its first axis. Axes that do not wrap get a Hann window.
    """
    axes, shape = tuple(range(1, fields.ndim)), fields.shape[1:]
    for axis, length, periodic in zip(axes, shape, wraps, strict=True):
        window = np.ones(length) if periodic else np.hanning(length + 2)[1:-1]
        window /= np.sqrt(np.mean(window**2))
        fields = fields * window.reshape(-1, *[1] * (fields.ndim - axis - 1))
    power = sum(abs(np.fft.fftn(field, norm="forward")) ** 2 for field in fields) / len(fields)
    waves = np.meshgrid(*(np.fft.fftfreq(n, 1 / max(shape)) for n in shape), indexing="ij")
    rings = np.rint(np.linalg.norm(waves, axis=0)).astype(np.int64)
    return np.asarray(np.bincount(rings.ravel(), np.ravel(power)), float)


def seem_to_wrap(fields: Array) -> tuple[bool, ...]:
    """For each axis, whether its two ends differ about as little as neighbours do."""

    def seamless(axis: int) -> bool:
        steps = np.moveaxis(fields - np.roll(fields, 1, axis), axis, 0) ** 2
        jumps = steps.reshape(len(steps), -1).mean(axis=1)
        return bool(jumps[0] <= 2 * jumps[1:].max(initial=0))

    return tuple(map(seamless, range(1, fields.ndim)))
