"""From a path to text: size limits, files of the wrong kind, and encodings."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import SupportsInt

from protocol.errors import InputError

_KINDS = [
    (rb"\s*%PDF-", "a PDF document"),
    (rb"\x89PNG", "a PNG picture"),
    (rb"\xff\xd8\xff", "a JPEG picture"),
    (rb"GIF8[79]a", "a GIF picture"),
    (rb"II\*\0|MM\0\*", "a TIFF picture"),
    (rb"RIFF....WEBP", "a WebP picture"),
    (rb"BM....\0\0\0\0", "a BMP picture"),
    (rb"....ftyp(hei|mif|avif)", "a HEIC or AVIF picture"),
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook (.xls), or one locked with a password"),
    (rb"PK\x03\x04|PK\x05\x06", "a zip archive or a workbook"),
    (rb"\x1f\x8b", "a gzip archive"),
    (rb"Rar!|7z\xbc\xaf|\xfd7zXZ|BZh\d1AY", "a compressed archive"),
    (rb"SQLite format 3", "an SQLite database"),
    (rb"PAR1\x15", "a Parquet file"),
    (rb"\{\\rtf", "a rich-text document"),
]
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a folder", file=path, remedy="Give one file.")
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                data = file.read() if path.is_file() else file.read(limit + 1)  # A pipe has no size.
            if len(data) <= limit:
                return data
    except FileNotFoundError:
        raise InputError("there is no such file", file=path, remedy="Check the name and folder.") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file=path) from None
    raise InputError(
        f"the file is larger than the limit of {limit // 10**6:,} MB", file=path, remedy="Give a smaller one."
    )


def decode(data: bytes, path: Path, *, remedy: str) -> str:
    """UTF-8, UTF-16 or a Windows code page, with plain line ends. `remedy` is for a file that is no text."""
    for pattern, kind in _KINDS:
        if re.match(pattern, data[:64], re.DOTALL):
            raise InputError(f"this is {kind}, which feira cannot read here", file=path, remedy=remedy)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError("this is not text, or it is cut short", file=path, remedy=remedy) from None
        text = _decode_code_page(data.removeprefix(codecs.BOM_UTF8))
    if _CONTROL.search(text, 0, 2000):
        raise InputError("this is not a text file", file=path, remedy=remedy)
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decode_code_page(data: bytes) -> str:
    """Windows-1252, unless it puts signs inside words where an older page has only letters."""
    sample = data[:200_000]
    if re.search(b"\xc3[\x80-\xbf]", sample):  # UTF-8 after all, with a few bytes of a code page pasted in.
        text = data.decode("utf-8", "surrogateescape")
        return re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text)

    def is_odd(page: str) -> bool:
        words = re.findall(r"[A-Za-z][^\x00-\x7f]{1,3}[A-Za-z]", sample.decode(page, "replace"))
        return any(re.search(r"[^A-Za-zÀ-ÖØ-öø-ÿ’–—·ºª°²³€\xa0]|[a-z][À-Þ]", word) for word in words)

    pages = ["cp1252", "cp850", "mac_roman"]
    return data.decode(next((page for page in pages if not is_odd(page)), pages[0]), "replace")


def plain(text: str) -> str:
    """Lower case, without accents.

    >>> plain("Geração")
    'geracao'
    """
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return text.casefold()


def fold(text: str) -> str:
    """What is left of a name when case, accents, spaces and punctuation do not count."""
    return re.sub(r"[\W_]+", "", plain(text))


def quoted(text: str) -> str:
    """A cell as a message shows it: short, and harmless to a terminal."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if int(number) == 1 else 's'}"


def duration(seconds: float) -> str:
    """
    >>> duration(900), duration(3 * 86400)
    ('15 minutes', '3 days')
    """
    for size, unit, least in ((86_400, "day", 2), (3600, "hour", 2), (60, "minute", 1)):
        if seconds >= size * least:
            return f"{round(seconds / size, 1):g} {unit}{'' if seconds == size else 's'}"
    return counted(round(seconds), "second")
