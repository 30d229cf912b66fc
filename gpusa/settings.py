"""The shape of the search, as `gpusa tune` saves it."""

import os
from dataclasses import asdict, dataclass

from gpusa import checks
from gpusa.readers import stored

MAX_CHAINS = 4096
_FORMAT = "gpusa-settings", 1


@dataclass(frozen=True)
class Settings:
    """What is left as None is chosen from the queue, the device and the budget."""

    chains: int | None = None
    temperatures: int | None = None  # rungs on each tempering ladder; 1 for independent chains
    exchange_steps: int | None = None  # moves a chain makes between exchanges

    def __post_init__(self) -> None:
        limits = {"chains": MAX_CHAINS, "temperatures": MAX_CHAINS, "exchange_steps": 10**9}
        for name, limit in limits.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.whole(name, value, 1, limit))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Settings":
        return stored.load(path, *_FORMAT, cls)

    def save(self, path: str | os.PathLike[str]) -> None:
        stored.save(path, *_FORMAT, asdict(self))


_DEFAULTS = Settings()


def resolve(settings: Settings | str | os.PathLike[str] | None) -> Settings:
    if settings is None:
        return _DEFAULTS
    return (
        settings
        if isinstance(settings, Settings)
        else Settings.load(checks.path("settings", settings))
    )
