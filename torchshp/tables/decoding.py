"""From a path to bytes, and from bytes to text."""

import codecs
import re
import sys
from pathlib import Path

import charset_normalizer

from torchshp.alerts import UserError, message, note
from torchshp.tables.format import MAX_MEGABYTES

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gb18030", "cp949", "big5"]
_FOREIGN_WORD = re.compile(r"[^\x00-\x7f]{3}")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_bytes(path: str) -> bytes:
    """The file's content, or standard input's for "-"."""
    limit = MAX_MEGABYTES * 10**6
    try:
        with Path(path).open("rb") if path != "-" else sys.stdin.buffer as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Give the path of a table.") from error
    if len(content) > limit:
        raise UserError(f"{path} is over the limit of {MAX_MEGABYTES} MB. Split it, or use torchshp from Python.")
    return content


def decode(content: bytes, source: str, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    chosen = marked or encoding or _detect(content, source)
    if marked and encoding and not re.sub(r"[-_]", "", encoding.casefold()).startswith(marked.replace("-", "")):
        note("idle_encoding", source=source, marked=marked)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise UserError(f'There is no encoding "{chosen}". Give one such as utf-8, cp1252 or shift_jis.') from None
    except UnicodeError as error:
        raise UserError(message("wrong_encoding", f"{source} is not {chosen} text ({error}).")) from None
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if _CONTROL.search(text):
        raise UserError(f"{source} is not a table of a known kind. Save it as CSV, xlsx, Parquet, npy, npz or mat.")
    return text


def _detect(content: bytes, source: str) -> str:
    if b"\0" in content.rstrip(b"\0"):
        match = charset_normalizer.from_bytes(content, cp_isolation=_WIDE, threshold=1).best()
        return match.encoding if match else "latin-1"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    # Digits say nothing of a code page. A lone µ or é is too little for the detector, and is most often Western.
    words = b"\n".join([line for line in content.splitlines() if not line.isascii()][:100])
    western = words.decode("cp1252", "replace")
    guess = "cp1252"
    if "\ufffd" in western or _FOREIGN_WORD.search(western):
        match = charset_normalizer.from_bytes(words, cp_isolation=_LEGACY, threshold=1).best()
        guess = match.encoding if match else "latin-1"
    example = words.decode(guess, "replace").splitlines()[0][:80]
    note("guessed_encoding", source=source, guess=guess, example=example)
    return guess
