"""Opening recorded traffic: a trace, a capture or a HAR file, gzipped or not, known by content."""

import gzip
import io
import re
import select
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, Literal, NamedTuple, TextIO

from pstwisted.errors import InputError
from pstwisted.textfiles import as_text
from pstwisted.traffic.capture.files import is_capture

_GZIP = b"\x1f\x8b"
_CONVERT = "convert it with Wireshark's editcap: editcap -F pcapng FILE out.pcapng"
#: How other files begin, and what to say of them.
_OTHERS = {
    rb"\x28\xb5\x2f\xfd|[P-_]\*M\x18": "compressed with zstd; pipe it in: zstd -dc FILE | ...",
    rb"\xfd7zX": "compressed with xz; pipe it in: xz -dc FILE | ...",
    rb"BZh[1-9]": "compressed with bzip2; pipe it in: bzip2 -dc FILE | ...",
    rb"\x04\x22\x4d\x18": "compressed with lz4; pipe it in: lz4 -dc FILE | ...",
    rb"\x1f\x8b": "compressed with gzip twice; pipe it in: gzip -dc FILE | ...",
    rb"PK(\x03\x04|\x05\x06|\x07\x08)": "a zip archive; take the files out first: unzip FILE",
    rb"7z\xbc\xaf": "a 7z archive; take the files out first: 7z x FILE",
    rb"(?s).{257}ustar(\x00|  \x00)": "a tar archive; take the files out first: tar -xf FILE",
    rb"snoop\x00": f"a snoop capture; {_CONVERT}",
    rb"GMBU|RTSS": f"a NetMon capture; {_CONVERT}",
}
_HAR = re.compile(r'\s*\{(?:(?!"session"\s*:).)*?"log"\s*:\s*\{(?!.*"from"\s*:)', re.DOTALL)
_HEAD, _CHUNK = 512, 256 * 1024
_SIGNAL_DELAY = 0.5


class Input(NamedTuple):
    kind: Literal["trace", "capture", "har"]
    file: IO[bytes]
    head: bytes

    def text(self) -> TextIO:
        return as_text(self.file, self.head)


class _Stream(io.RawIOBase):
    """What a function gives, with a look ahead. It never waits for more than it needs."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read, self._ahead = read, b""

    def readable(self) -> bool:
        return True

    def look(self, is_enough: Callable[[bytes], bool]) -> bytes:
        while not is_enough(self._ahead) and (more := self._read(_CHUNK)):
            self._ahead += more
        return self._ahead[:_HEAD]

    def readinto(self, buffer: Any) -> int:
        data = self._ahead or self._read(len(buffer))
        size = min(len(data), len(buffer))
        buffer[:size], self._ahead = data[:size], data[size:]
        return size


def recognise(
    file: io.BufferedReader,
    path: str,
    note: Callable[[str], object],
    progress: Callable[[int], object],
) -> Input:
    """``progress`` is told the size of each read."""

    def read(size: int) -> bytes:
        # Python would miss a Ctrl-C that came just before a read that blocks.
        with suppress(OSError, ValueError):
            while not select.select([file], [], [], _SIGNAL_DELAY)[0]:
                pass
        data = file.read1(size)
        progress(len(data))
        return data

    stream = _Stream(read)
    if stream.look(lambda head: len(head) >= 4).startswith(_GZIP):
        stream = _Stream(_unzipping(stream, path, note))
    head = stream.look(lambda head: len(head) >= _HEAD or is_capture(head) or b'"from"' in head)
    for start, words in _OTHERS.items():
        if re.match(start, head):
            raise InputError(f"{path}: it is {words}")
    whole = io.BufferedReader(stream, _CHUNK)
    if is_capture(head):
        return Input("capture", whole, head)
    text = as_text(io.BytesIO(head), head).read()
    if re.search(r"[\x01-\x08]", text.partition("\n")[0]):
        raise InputError(f"{path}: this is no trace, pcap, pcapng or HAR file")
    return Input("har" if _HAR.match(text) else "trace", whole, head)


def _unzipping(stream: _Stream, path: str, note: Callable[[str], object]) -> Callable[[int], bytes]:
    file = gzip.GzipFile(fileobj=stream)

    def read(size: int) -> bytes:
        try:
            return b"" if file.closed else file.read1(size)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            fault = "cut off" if isinstance(error, EOFError) else "damaged"
            note(f"{path}: its gzip data is {fault}, and is read up to there")
            file.close()
            return b""

    return read
