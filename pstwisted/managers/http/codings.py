"""Undoing a ``Content-Encoding``, a piece at a time and within a bound."""

import sys
import zlib
from collections.abc import Callable

import brotli

from pstwisted.managers.http.head import Head
from pstwisted.managers.http.keys import values_of
from pstwisted.monitor.message import FramingError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

#: Takes more of a body and a size. Its result is longer than that if the content is.
Decoder = Callable[[bytes, int], bytes]

#: HTTP allows Zstandard a window of 8 MB (RFC 9659).
_ZSTD_OPTIONS = {zstd.DecompressionParameter.window_log_max.value: 23}


def decoder(head: Head) -> Decoder | None:
    """None says that the body is as it stands."""
    names = b",".join(values_of(head, "content-encoding")).strip().lower()
    if names in (b"", b"identity"):
        return None
    if names == b"br":
        unpacker = brotli.Decompressor()
        return _guarded(lambda data, most: unpacker.process(data, output_buffer_limit=most + 1))
    if names == b"zstd":
        return _guarded(_frames(lambda: zstd.ZstdDecompressor(options=_ZSTD_OPTIONS)))
    if names in (b"gzip", b"x-gzip", b"deflate"):
        return _guarded(_frames(lambda: zlib.decompressobj(zlib.MAX_WBITS | 32)))
    raise FramingError("the Content-Encoding header is not one of gzip, deflate, br and zstd")


def _frames(new: Callable[[], "zlib._Decompress | zstd.ZstdDecompressor"]) -> Decoder:
    """Some receivers read on after the first compressed frame, so this does."""
    unpacker = new()

    def decode(data: bytes, most: int) -> bytes:
        nonlocal unpacker
        content = bytearray()
        while data and len(content) <= most:
            unpacker = new() if unpacker.eof else unpacker
            content += unpacker.decompress(data, most + 1 - len(content))
            data = unpacker.unused_data
        return bytes(content)

    return decode


def _guarded(decode: Decoder) -> Decoder:
    def guarded(data: bytes, most: int) -> bytes:
        try:
            return decode(data, most)
        except (zlib.error, zstd.ZstdError, brotli.error):
            raise FramingError("the body is not in its Content-Encoding") from None

    return guarded
