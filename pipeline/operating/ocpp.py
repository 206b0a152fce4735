"""Setpoints as OCPP SetChargingProfile messages."""

import math
from typing import Any, Literal

import pandas as pd

from scenarios import InputError

Version = Literal["1.6", "2.1"]

_LONGEST_TRANSACTION = 36  # characters, in OCPP 2.1


def charging_profiles(
    setpoints: pd.DataFrame, time: pd.Timestamp, step: pd.Timedelta, version: Version
) -> list[dict[str, Any]]:
    """A message for each car: its `vehicle`, `station`, `action` and `payload`.

    A profile lapses with the period, so that a charger which hears no more falls back on its own
    default. Periods take turns at two ids and stack levels: a profile that is sent ahead of time
    then replaces the last but one, and not the one in force.

    Args:
        setpoints: Those of a dispatch, with each car's `station`, `connector` and `transaction`.
    """
    payload = _payload_16 if version == "1.6" else _payload_21
    turn = time.value // step.value % 2
    cars = setpoints.assign(
        period_end=time + step,
        profile=2 * setpoints["connector"] + turn,
        level=1 + turn,  # above the operator's own default, at 0
    )
    return [
        {
            "vehicle": car.vehicle,
            "station": car.station,
            "action": "SetChargingProfile",
            "payload": payload(car),
        }
        for car in cars.itertuples()
    ]


def whole_watts(power_kw: float) -> int:
    """Toward zero, so that no limit is passed, but for the last bits of a float."""
    return math.trunc(round(1000 * power_kw, 3))


def _payload_16(car: Any) -> dict[str, Any]:
    if whole_watts(car.setpoint_kw) < 0:
        raise InputError(f"OCPP 1.6 cannot make {car.vehicle} discharge; use 2.1")
    steps = [{"startPeriod": at, "limit": watts} for at, watts in _steps(car)]
    profile = {"chargingProfileId": int(car.profile), **_profile(car)}
    profile["chargingSchedule"] = _schedule(car, steps)
    if car.transaction:
        if not car.transaction.removeprefix("-").isdecimal():
            raise InputError(
                f"the transaction of {car.vehicle} is {car.transaction}; "
                "in OCPP 1.6 it is a whole number"
            )
        profile["transactionId"] = int(car.transaction)
    return {"connectorId": int(car.connector), "csChargingProfiles": profile}


def _payload_21(car: Any) -> dict[str, Any]:
    steps = [{"startPeriod": at, **_power_21(watts)} for at, watts in _steps(car)]
    profile = {"id": int(car.profile), **_profile(car)}
    profile["chargingSchedule"] = [{"id": int(car.profile), **_schedule(car, steps)}]
    if len(car.transaction) > _LONGEST_TRANSACTION:
        raise InputError(
            f"the transaction of {car.vehicle} has more than the {_LONGEST_TRANSACTION} "
            "characters that OCPP 2.1 allows"
        )
    if car.transaction:
        profile["transactionId"] = car.transaction
    return {"evseId": int(car.connector), "chargingProfile": profile}


def _power_21(watts: int) -> dict[str, Any]:
    """Only discharging needs the bidirectional mode, which a charger may lack."""
    if watts >= 0:
        return {"operationMode": "ChargingOnly", "limit": watts}
    return {"operationMode": "CentralSetpoint", "setpoint": watts, "dischargeLimit": watts}


def _profile(car: Any) -> dict[str, Any]:
    return {
        "stackLevel": int(car.level),
        "chargingProfilePurpose": "TxProfile" if car.transaction else "TxDefaultProfile",
        "chargingProfileKind": "Absolute",
        "validFrom": _utc(car.start),
        "validTo": _utc(car.period_end),
    }


def _schedule(car: Any, steps: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "startSchedule": _utc(car.start),
        "duration": _seconds(car, car.period_end),
        "chargingRateUnit": "W",
        "chargingSchedulePeriod": steps,
    }


def _steps(car: Any) -> list[tuple[int, int]]:
    """Seconds and watts. A car that stays on after its departure gets no more."""
    leaves, watts = _seconds(car, car.end), whole_watts(car.setpoint_kw)
    if leaves >= _seconds(car, car.period_end):
        return [(0, watts)]
    return [(0, watts), (leaves, 0)] if leaves and watts else [(0, 0)]


def _seconds(car: Any, until: pd.Timestamp) -> int:
    return int((until - car.start).total_seconds())


def _utc(moment: pd.Timestamp) -> str:
    return moment.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")
