"""The parameters under `forecast`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Kind = Literal["load", "pv"]


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Hyperparameters(_Settings):
    """What the search varies."""

    hidden_units: int = Field(default=32, ge=2, le=1024)
    learning_rate: float = Field(default=0.01, gt=0, le=1)
    schedule: Literal["cosine", "step"] = "cosine"
    epochs: int = Field(default=12, ge=1)
    batch_days: int = Field(default=32, ge=1)


class LstmSettings(Hyperparameters):
    """One LSTM forecaster. The search starts from these hyperparameters and looks around them."""

    inputs: Literal["extended", "paper"] = "extended"
    window: Literal["all", "seasonal"] = "all"
    years: int = Field(default=6, ge=0, le=100)
    context_hours: int = Field(default=0, ge=0, le=168)
    networks: int = Field(default=8, ge=1, le=64)
    trials: int = Field(default=4, ge=0)
    validation_days: int = Field(default=14, ge=1)

    @property
    def snow_blind(self) -> bool:
        return False


class PvSettings(LstmSettings):
    epochs: int = Field(default=16, ge=1)
    snow_inputs: bool = True

    @property
    def snow_blind(self) -> bool:
        return not self.snow_inputs


def blind_to_snow(settings: LstmSettings) -> PvSettings:
    return PvSettings(**settings.model_dump() | {"snow_inputs": False})


class PriceSettings(_Settings):
    """The lasso autoregression of day-ahead prices."""

    training_days: int = Field(default=728, ge=28)
    error_days: int = Field(default=56, ge=2)
    penalty: float = Field(default=0.005, gt=0)


class ForecastSettings(_Settings):
    load: LstmSettings = LstmSettings()
    pv: PvSettings = PvSettings()
    price: PriceSettings = PriceSettings()


QUICK = ForecastSettings(
    load=LstmSettings(trials=0, networks=1, epochs=3),
    pv=PvSettings(trials=0, networks=1, epochs=3),
)
