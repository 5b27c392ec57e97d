"""Other people's text: decoding it as they save it, and showing it without obeying it."""

import codecs
import os
import re
from typing import Any

from stacproc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# Western text has a lone accent here and there. Other code pages, and UTF-8 with a stray byte,
# give runs of them, or symbols within words.
_GARBLED = re.compile(
    r"[^\x00-\x7f]{4}|[\xa1-\xbf\ufffd\u0192\u02c6\u2020-\u2030][^\x00-\x7f]|[ÂÃ][\xa0-\xbf]"
)
_SYMBOL_IN_WORD = re.compile(r"[A-Za-z][¥£¯³¹¾¿][A-Za-z]")  # as Polish letters read in it
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1256 cp874 cp932 gbk cp949 big5"
# An absolute path: its folders, which may have spaces but not at their ends, and its last part.
_PATH = re.compile(
    r"""(?<![^\s("'=])(?P<drive>file://|(?:file:///)?[A-Za-z]:|\\(?=\\))?(?P<root>[/\\]{1,2})"""
    r"""(?P<folders>(?:(?!\s)[^/\\\n":]+(?<![\s(])[/\\])+)(?=(?P<last>[^/\\\n":]*))"""
)
_FILE_NAME = re.compile(r".*?\.[A-Za-z]\w{1,7}\b|\S*[*?]")
_USUAL_ROOTS = "home users data mnt media volumes srv opt var tmp scratch work root private"
_SOUND_PER_STRAY = 4  # in other code pages, far fewer characters are valid UTF-8 by chance
_SAMPLED_BYTES = 20_000


def decode(data: bytes) -> str:
    """Decode a text file and give it Unix line ends.

    A byte-order mark wins, then UTF-16 where every other byte is zero, then UTF-8. Anything else
    is taken as Windows-1252, in which digits and ASCII names are right whatever the code page was.
    """
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def decode_surely(data: bytes) -> str:
    """Unicode text, or Windows-1252 where that reads as a Western language."""
    text = decode(data)
    garbled = _GARBLED.search(text)
    if garbled and b"\0" not in data and garbled[0].encode() not in data:
        line = text.count("\n", 0, garbled.start()) + 1
        raise InputError(f"the encoding of its line {line} is unclear. Save it as UTF-8.")
    return text


def decode_guessing(data: bytes) -> tuple[str, str | None]:
    """As `decode`, but in the likeliest code page. Gives that too, if the text is not Unicode."""
    try:
        data.decode(_encoding(data))
    except UnicodeDecodeError:
        code_page = guess_code_page(data)
        return decode(data.decode(code_page, errors="replace").encode()), code_page
    return decode(data), None


def guess_code_page(data: bytes) -> str:
    """Windows-1252 where that reads as a Western language, or else the likeliest other.

    Text that is UTF-8 but for a few stray bytes stays UTF-8, and loses those.
    """
    lenient = data.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", lenient)) >= _SOUND_PER_STRAY * lenient.count("\ufffd"):
        return "utf-8"
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z ]*[\x80-\xff][^\0-\x1f,;\"]*", data)))
    text = words[:_SAMPLED_BYTES].decode("cp1252", errors="replace")
    if not _GARBLED.search(text) and not _SYMBOL_IN_WORD.search(text):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words[:_SAMPLED_BYTES], cp_isolation=_CODE_PAGES.split()).best()
    return best.encoding if best else "cp1252"


def code_page_note(file: str, code_page: str) -> str:
    """What to tell the user of such a guess."""
    if code_page == "utf-8":
        return f"{file} has bytes that are not UTF-8, which show as \ufffd."
    return (
        f"{file} is not UTF-8, and its encoding was taken for {code_page}. If names look wrong, "
        "save it as UTF-8."
    )


def printable(text: str) -> str:
    """Text on one line, with the control characters that a terminal would obey spelled out."""
    return _CONTROL.sub(lambda found: " " if found[0].isspace() else repr(found[0])[1:-1], text)


def spreadsheet_text(text: str) -> str:
    """Text for a CSV cell. A spreadsheet would run one that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:400]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[0::2])):
        if high_bytes.count(0) > len(head) // 4:
            return name
    return "utf-8"


def without_folders(text: str) -> str:
    """Text with each local path cut down to the file's name, which is fit to publish."""
    if "/" not in text and "\\" not in text:  # as in an item's many ids, which a search would slow
        return text
    return _PATH.sub(lambda found: "" if _is_path(found) else found[0], text)


def _is_path(found: re.Match[str]) -> bool:
    """Names have slashes too, as in "Abt. 12 /13/14"."""
    first = re.split(r"[/\\]", found["folders"])[0]
    is_root = first.lower() in _USUAL_ROOTS.split() or os.path.isdir(f"/{first}")  # noqa: PTH112
    return bool(found["drive"] or is_root or _FILE_NAME.match(found["last"]))


def without_local_paths(value: Any) -> Any:
    """A JSON value with `without_folders` applied to each of its texts."""
    if isinstance(value, dict):
        return {key: without_local_paths(part) for key, part in value.items()}
    if isinstance(value, list):
        return [without_local_paths(part) for part in value]
    return without_folders(value) if isinstance(value, str) else value
