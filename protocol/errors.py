"""The two ways in which something from outside can be wrong."""

from os import PathLike


class InputError(ValueError):
    """What a user gave us cannot be used. The text names file, line, cause and remedy, where known."""

    def __init__(
        self,
        cause: str,
        *,
        file: str | PathLike[str] | None = None,
        line: int | None = None,
        remedy: str | None = None,
    ) -> None:
        self.cause, self.file, self.line, self.remedy = cause, file, line, remedy
        place = ", ".join(part for part in (str(file or ""), f"line {line}" if line else "") if part)
        text = f"{place}: {cause}" if place else cause
        super().__init__(f"{text.rstrip('.')}. {remedy}" if remedy else text)


class Dropped(Exception):
    """A peer's message cannot be used. It is counted under `reason`, and changes nothing."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason
