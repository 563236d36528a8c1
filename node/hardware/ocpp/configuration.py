"""A charger's own settings: what they allow, which the node changes, and which it leaves to the owner."""

from collections.abc import Iterator, Mapping

from node.hardware.ocpp.connector import CURRENT, ENERGY, POWER
from node.hardware.wiring.faults import DeviceError

REPORT_SECONDS = 30


class Configuration:
    def __init__(self, keys: Mapping[str, str]) -> None:
        self._keys = {key.casefold(): value.strip() for key, value in keys.items()}

    @property
    def takes_only_watts(self) -> bool:
        units = {unit.casefold() for unit in self._list("ChargingScheduleAllowedChargingRateUnit")}
        return bool(units) and units <= {"power", "w"}

    def changes(self) -> Iterator[tuple[str, list[str]]]:
        """Each key with values to try in turn: one unknown measurand has a whole list refused.

        What serves already is not written, since the charger keeps its settings in flash.
        """
        for key in ("MeterValueSampleInterval", "HeartbeatInterval"):
            if self._get(key) not in map(str, range(1, REPORT_SECONDS + 1)):
                yield key, [str(REPORT_SECONDS)]
        had = self._list("MeterValuesSampledData")
        if POWER not in had:
            lists = [[*had, POWER, CURRENT], [*had, POWER], [POWER], *([] if ENERGY in had else [[ENERGY]])]
            values = [",".join(dict.fromkeys(each)) for each in lists]
            yield "MeterValuesSampledData", list(dict.fromkeys(values))

    def faults(self, any_card: bool) -> Iterator[DeviceError]:
        """The keys for starting offline decide who may charge, so they are named and never changed."""
        features = self._get("SupportedFeatureProfiles").casefold()
        if features and "smart" not in features:
            yield DeviceError(
                "the charger does not list SmartCharging, so it may refuse every limit",
                "Update its firmware, or ask its maker.",
            )
        needed = ["LocalAuthorizeOffline"]
        if any_card:
            needed.append("AllowOfflineTxForUnknownId")
        elif self._get("LocalAuthListEnabled").casefold() != "true":
            needed.append("AuthorizationCacheEnabled")
        if off := [key for key in needed if self._get(key).casefold() == "false"]:
            yield DeviceError(
                f"with {' and '.join(off)} off, a charge may not start while the node is down",
                "Change that in the charger's settings, or let it start without a card: see docs/ocpp.md.",
            )

    def _get(self, key: str) -> str:
        return self._keys.get(key.casefold(), "")

    def _list(self, key: str) -> list[str]:
        return [each.strip() for each in self._get(key).split(",") if each.strip()]
