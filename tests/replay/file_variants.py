"""The encodings, line endings and compressed formats in which a text file may be saved."""

import bz2
import gzip
import lzma

from olecache.replay import _compression

COMPRESSORS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    _compression.import_codec(".zst").compress,
]

TEXT_VARIANTS = {
    "clean": str,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 little end, no mark": lambda text: text.encode("utf-16-le"),
    "utf-16 big end, no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "blank rows": lambda text: "\n" + text.replace("\n", "\n \n"),
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
    "dos end of file": lambda text: text + "\x1a",
}
