"""What a filter declares of itself. `features.py` says what each trait allows or rules out."""

from enum import Flag, auto


class Trait(Flag):
    """A user's own filter has none, but for those that its base class can vouch for."""

    #: it assimilates nothing
    FREE_RUN = auto()
    #: it takes the ensemble in either form, as rows or transposed
    ON_TILES = auto()
    #: it makes each new particle of several old ones
    MIXES = auto()
    #: one transform serves all elements of the state
    ONE_TRANSFORM = auto()
    #: it gives each particle one weight, and resamples
    RESAMPLES = auto()
    #: it knows the observations by their likelihood alone
    WEIGHS = auto()
    #: and the mean of its weights, before they are normalised, estimates the evidence
    EXACT_WEIGHTS = auto()
    #: it knows the observations' errors by their mean and variance alone
    KALMAN = auto()
    #: it changes no value, and only weighs and copies particles
    ONLY_COPIES = auto()
    #: it moves the particles so that their weights come out equal
    EVENS_WEIGHTS = auto()
    #: it ends with equal weights and with particles that differ, so it has no copies to part
    NO_COPIES = auto()
    #: it tapers each observation by its distance and level
    TAPERS = auto()
    #: it applies its analysis to `Ensemble.past` too
    SMOOTHS = auto()
    #: it can work with a radius and an inflation that are estimated for it
    TUNES = auto()
    #: it has the observations' errors estimated, unless observations.error_scale is a number
    DOUBTS_ERRORS = auto()
    #: a tile's analysis needs nothing of the state but that tile, once the observations are sampled
    STREAMS = auto()
    #: a rank needs only the observations near its tiles
    SHARES = auto()
    #: it moves the particles to the observations' time in its own way
    OWN_FORECAST = auto()
    #: it needs the observations before the forecast
    LOOKS_AHEAD = auto()
    #: it steps the model itself, or works with the model's error
    STEPS_MODEL = auto()
    #: it asks only for whole pieces of a forecast, and for their error, as a program gives them
    IN_PIECES = auto()
    #: it runs the model again from the start of `Cycle.window`
    RERUNS = auto()
    #: that window may be shorter than the cycle
    SHORT_WINDOW = auto()
    #: it keeps a mean and a covariance of its own, which its particles only illustrate
    OWN_MOMENTS = auto()
    #: it works on the model's own state, which can be neither lengthened nor transformed
    NATIVE_STATE = auto()
    #: it tapers a covariance, by the distance and the levels of every two elements
    TAPERS_COVARIANCE = auto()


NO_TRAITS = Trait(0)


def is_built_in(thing: object) -> bool:
    """Of a class or a method."""
    return getattr(thing, "__module__", "").startswith("hpcpf.")
