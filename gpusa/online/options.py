"""What an operator configures; the simulator, the vLLM hook and the gateway share it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from gpusa.checks import MAX_MS, MAX_TOKENS, WrongType
from gpusa.latency import DEFAULT_PRESET

Milliseconds = Annotated[float, Field(ge=0, le=MAX_MS)]
Share = Annotated[float, Field(ge=0, le=1)]
Tokens = Annotated[float, Field(ge=1, le=MAX_TOKENS)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class LengthRange(_Strict):
    min: Tokens
    max: Tokens

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError("min is above max")
        return self


class LengthNormal(_Strict):
    mean: Tokens
    std: Annotated[float, Field(ge=0, le=MAX_TOKENS)]


class TaskClass(_Strict):
    slo_e2e_ms: Milliseconds | None = None
    slo_ttft_ms: Milliseconds | None = None
    slo_tpot_ms: Milliseconds | None = None
    # One length, samples, a range or a normal distribution; learned if absent.
    output_len: (
        Tokens | Annotated[list[Tokens], Field(min_length=1)] | LengthRange | LengthNormal | None
    ) = None


class Options(_Strict):
    version: Literal[2] = 2  # of this format, for configurations kept in files
    mode: Literal["plan", "observe"] = "plan"
    config_file: str | None = None  # has more of these settings, and is read again as it changes
    request_log: str | None = None
    request_log_bytes: int = Field(default=256 << 20, ge=1 << 12)  # on disk, for each engine
    model: str = DEFAULT_PRESET
    classes: dict[str, TaskClass] = {}
    default: TaskClass = TaskClass()
    attainment_weight: float = Field(default=1.0, ge=0, le=100)
    max_wait_ms: Milliseconds = 60_000.0
    max_pause_ms: Milliseconds = 2000.0
    shed: bool = False
    trust_clients: bool = True
    tenant_share: Share = 0.1
    tenant_shares: dict[str, Share] = {}
    length_model: Literal["empirical", "gaussian"] = "empirical"
    length_predictor: str | None = None  # "module:function"
    learn_latency: bool = True
    # Where the hook serves its own metrics, for an engine that has no front end on its machine.
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = Field(default=None, ge=1, le=65535)
    # These set the annealer, which orders a long queue.
    budget_ms: float | None = Field(default=None, ge=0, le=1000)
    steps: int | None = Field(default=None, ge=0, le=10**9)
    seed: int = Field(default=0, ge=0)
    backend: Literal["auto", "triton", "cpu", "torch"] = "auto"
    device: str | None = None
    settings: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _migrated(cls, given: Any) -> Any:
        """Version 1, which need not say so, had `overdue_share`. The overdue now get all that
        the bound on waiting needs."""
        if isinstance(given, dict) and given.get("version", 1) == 1:
            return {k: v for k, v in given.items() if k not in ("version", "overdue_share")}
        return given

    @model_validator(mode="after")
    def _one_effort(self) -> Self:
        if self.budget_ms is not None and self.steps is not None:
            raise ValueError("give budget_ms or steps, not both")
        return self

    @classmethod
    def parse(cls, given: Any) -> Self:
        """Raises a one-line ValueError that names the wrong setting."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            path = [str(part) for part in first["loc"]]
            cause = "no such setting" if first["type"] == "extra_forbidden" else first["msg"]
            if "output_len" in path[:-1]:
                path = path[: path.index("output_len") + 1]
                cause = "must be a length, a list of lengths, {min, max} or {mean, std}"
            kind = WrongType if first["type"].endswith("_type") else ValueError
            raise kind(f"{'.'.join(['gpusa', *path])}: {cause}") from None
