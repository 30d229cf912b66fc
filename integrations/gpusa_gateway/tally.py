"""The events that one backend's streams have passed on, and that its station has yet to count."""

from collections.abc import Callable


class Tally:
    """Counting each event as it passes would cost more than passing it. So the station asks all
    streams at once, when it needs to know, or when `left` more events have passed."""

    def __init__(self, due: Callable[[], None]) -> None:
        self.due, self.left = due, 1
        self.streams: dict[str, Callable[[], int]] = {}  # each gives its events with output so far
