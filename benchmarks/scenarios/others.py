"""Laws for the benchmarks alone."""

from sklearn_medshift.datasets._scenarios import NoIntermediate


class NoDirectPath(NoIntermediate):
    """The exposure reaches the outcome through the mediators alone."""

    def outcome(self, z, l, a, w):
        return super().outcome(z, l, 0 * a, w)
