"""Text files as editors save them."""

import codecs


def decode(data: bytes) -> str:
    """Keys and values are ASCII, so a comment in a legacy code page may be misread harmlessly."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return data.decode(encoding, errors="replace").replace("\xa0", " ").rstrip("\x1a")
