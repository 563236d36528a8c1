"""What meters that send JSON share, however it travels: a preset, or the owner's own paths."""

from abc import abstractmethod
from typing import ClassVar, Self

from pydantic import model_validator

from node.hardware.meters.base import EXPORTING_KW, Meter, check_quantities
from node.hardware.meters.presets import Preset
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.signals import Board, Signals, Term, terms_of


class PathMeter(Meter):
    presets: ClassVar[dict[str, Preset]]

    preset: str | None = None
    channels: tuple[int | str, ...] = ()
    power: Signals = ()
    import_energy: Signals = ()
    export_energy: Signals = ()
    net_energy: Signals = ()

    @property
    @abstractmethod
    def source(self) -> str | None:
        """The topic, or a name for the address."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        figures = self.power, self.import_energy, self.export_energy, self.net_energy
        names = ", ".join(self.presets)
        if self.preset is None:
            if not any(figures):
                raise ValueError(f"choose a `preset` ({names}), or name `power` and the registers")
            check_quantities(self, *figures)
        elif self.preset not in self.presets:
            raise ValueError(f"there is no preset {self.preset!r}; choose from {names}")
        elif self.source is None:
            raise ValueError("a preset needs the device's `topic`")
        elif any(figures):
            raise ValueError("give either a `preset`, or `power` and the registers")
        known = self.presets[self.preset].channels if self.preset else ()
        if set(self.channels) - set(known) or len(set(self.channels)) < len(self.channels):
            raise ValueError(
                f"`channels` may hold each of {list(known)} once"
                if known
                else "`channels` does not apply here"
            )
        self.terms()
        return self

    def terms(self) -> list[Term]:
        if self.preset and self.source:
            return self.presets[self.preset].terms(self.source.rstrip("/"), self.channels)
        return [
            *terms_of("power", self.power, "power", self.source),
            *terms_of("import", self.import_energy, "energy", self.source),
            *terms_of("export", self.export_energy, "energy", self.source),
            *terms_of("net", self.net_energy, "energy", self.source),
        ]

    @property
    def has_registers(self) -> bool:
        return any(term.quantity != "power" for term in self.terms())

    @property
    def has_power(self) -> bool:
        return any(term.quantity == "power" for term in self.terms())

    @property
    def nets_phases(self) -> bool:
        # These clamps count each phase by itself, where most utilities' meters net them.
        by_phase = self.preset == "shelly-pro-3em" or len(self.channels) > 1
        return by_phase if self.net_phases is None else self.net_phases


def uncounted_exports(board: Board, context: Context) -> DeviceError | None:
    """A preset's export register is optional, until the meter shows an export."""
    exporting = context.role == "meter" and (board.total("power") or 0.0) < -EXPORTING_KW
    if not exporting or board.total("import") is None or board.total("net") is not None:
        return None
    for term in board.terms:
        if term.quantity == "export" and term.optional and term not in board.values:
            return DeviceError(
                f"exports are not counted: there is no {board.describe(term)}",
                "Instead of the `preset`, give `power`, `import_energy` and `export_energy` by path.",
            )
    return None
