"""Setpoints as OCPP SetChargingProfile messages."""

import math
from typing import Any, Literal

import pandas as pd

from scenarios import InputError

Version = Literal["1.6", "2.1"]

_LONGEST_TRANSACTION = 36  # characters, in OCPP 2.1


def charging_profiles(
    setpoints: pd.DataFrame, period_end: pd.Timestamp, version: Version
) -> list[dict[str, Any]]:
    """A message for each car: its `vehicle`, `station`, `action` and `payload`.

    A profile lapses with the period, so that a charger which hears no more falls back on its own
    default. Its id is the connector's, so that each period's profile replaces the last.

    Args:
        setpoints: Those of a dispatch, with each car's `station`, `connector` and `transaction`.
    """
    payload = _payload_16 if version == "1.6" else _payload_21
    return [
        {
            "vehicle": car.vehicle,
            "station": car.station,
            "action": "SetChargingProfile",
            "payload": payload(car, period_end),
        }
        for car in setpoints.itertuples()
    ]


def whole_watts(power_kw: float) -> int:
    """Toward zero, so that no limit is passed, but for the last bits of a float."""
    return math.trunc(round(1000 * power_kw, 3))


def _payload_16(car: Any, period_end: pd.Timestamp) -> dict[str, Any]:
    if whole_watts(car.setpoint_kw) < 0:
        raise InputError(f"OCPP 1.6 cannot make {car.vehicle} discharge; use 2.1")
    steps = [{"startPeriod": at, "limit": watts} for at, watts in _steps(car, period_end)]
    profile = {"chargingProfileId": int(car.connector), **_profile(car, period_end)}
    profile["chargingSchedule"] = _schedule(car, period_end, steps)
    if car.transaction:
        if not car.transaction.removeprefix("-").isdecimal():
            raise InputError(
                f"the transaction of {car.vehicle} is {car.transaction}; "
                "in OCPP 1.6 it is a whole number"
            )
        profile["transactionId"] = int(car.transaction)
    return {"connectorId": int(car.connector), "csChargingProfiles": profile}


def _payload_21(car: Any, period_end: pd.Timestamp) -> dict[str, Any]:
    steps = [{"startPeriod": at, **_power_21(watts)} for at, watts in _steps(car, period_end)]
    profile = {"id": int(car.connector), **_profile(car, period_end)}
    profile["chargingSchedule"] = [{"id": int(car.connector), **_schedule(car, period_end, steps)}]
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


def _profile(car: Any, period_end: pd.Timestamp) -> dict[str, Any]:
    return {
        "stackLevel": 1,  # above the operator's own default, at 0
        "chargingProfilePurpose": "TxProfile" if car.transaction else "TxDefaultProfile",
        "chargingProfileKind": "Absolute",
        "validTo": _utc(period_end),
    }


def _schedule(car: Any, period_end: pd.Timestamp, steps: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "startSchedule": _utc(car.start),
        "duration": _seconds(car, period_end),
        "chargingRateUnit": "W",
        "chargingSchedulePeriod": steps,
    }


def _steps(car: Any, period_end: pd.Timestamp) -> list[tuple[int, int]]:
    """Seconds and watts. A car that stays on after its departure gets no more."""
    leaves, watts = _seconds(car, car.end), whole_watts(car.setpoint_kw)
    if leaves >= _seconds(car, period_end):
        return [(0, watts)]
    return [(0, watts), (leaves, 0)] if leaves and watts else [(0, 0)]


def _seconds(car: Any, until: pd.Timestamp) -> int:
    return int((until - car.start).total_seconds())


def _utc(moment: pd.Timestamp) -> str:
    return moment.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")
