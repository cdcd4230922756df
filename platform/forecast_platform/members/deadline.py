"""When a job must stop training."""

import time

GROWTH = 1.5
"""How much slower a member may be at its next check."""


class Deadline:
    """Says when a pack must stop training, to leave time for its scoring and its refit."""

    def __init__(
        self, seconds: float, windows_to_score: int, most_window_seconds: float, earlier: float = 0.0
    ) -> None:
        """`earlier` is the time that it trained before its checkpoint."""
        self._earlier = earlier
        self.most_window_seconds = most_window_seconds
        self._began, self._seconds, self._windows = time.monotonic(), seconds, windows_to_score
        self._checking = 0.0
        self.window_seconds = 0.0
        self.refit_share = 0.0
        """The refit's steps, for each of training."""

    def checked(self, seconds: float, windows: int) -> None:
        self._checking += seconds
        self.window_seconds = seconds / windows

    def reached(self) -> bool:
        spent = time.monotonic() - self._began
        refit = (self._earlier + spent - self._checking) * self.refit_share
        # A member that grows as it trains, as trees do, stops before it is too slow to score.
        too_slow = GROWTH * self.window_seconds > self.most_window_seconds
        return too_slow or spent + refit + self.window_seconds * self._windows >= self._seconds
