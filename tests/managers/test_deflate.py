import zlib
from random import Random

from pstwisted import LineManager
from pstwisted.managers.deflate import DeflateCarrier
from pstwisted.monitor.message import CHANGES_READER, FramingError
from tests.support.base import Case
from tests.support.rig import Rig, cut


class Carrier(Case):
    def test_it_releases_all_that_holds_only_what_was_judged(self):
        for seed in range(60):
            random, packer = Random(seed), zlib.compressobj(seed % 10, wbits=-15)
            words = [random.randbytes(random.choice([1, 5, 300])) for _ in range(6)]
            parts = [b"".join(random.choices(words, k=random.choice([1, 9, 900]))) for _ in "abc"]
            outer = b"".join(packer.compress(p) + packer.flush(zlib.Z_SYNC_FLUSH) for p in parts)
            carrier, receiver = DeflateCarrier(lambda start: False), zlib.decompressobj(-15)
            inner, released, judged, received = b"", b"", 0, 0
            for piece in cut(outer, random):
                carrier.feed(piece)
                while data := carrier.read():
                    inner += data
                while True:
                    count = min(len(inner) - judged, random.choice([1, 7, 5000]))
                    released += (data := carrier.release(count))
                    judged, received = judged + count, received + len(receiver.decompress(data))
                    assert received <= judged and carrier.is_behind == (received < judged)
                    if judged == len(inner):
                        break
                    following = outer[len(released) : len(released) + 1]
                    assert received + len(receiver.copy().decompress(following)) > judged
            assert (inner, released, carrier.held) == (b"".join(parts), outer, 0)

    def test_a_damaged_stream_and_bytes_after_its_end(self):
        for outer in (b"\xff\xff", zlib.compress(b"")[2:]):
            carrier = DeflateCarrier(bool)
            carrier.feed(outer)
            self.assertRaises(FramingError, carrier.read)


class Stacked(Case):
    def test_a_carrier_inside_a_carrier_releases_the_outermost_bytes(self):
        def deflated(*pieces):
            deflater = zlib.compressobj(wbits=-15)
            return [deflater.compress(x) + deflater.flush(zlib.Z_SYNC_FLUSH) for x in pieces]

        class Nesting(LineManager):
            def lineReceived(self, line):
                super().lineReceived(line)
                if line == b"DEEPER":
                    self._message_reader.enter(DeflateCarrier(lambda start: False))
                    self._message_reader.delivered._control = CHANGES_READER

        spec = "S = +{ !Deeper().S, !Say(text: String).S }"
        inner = deflated(b"SAY a\n", b"SAY b\n", b"FORBIDDEN\n")
        *allowed, forbidden = [b"DEEPER\n", *deflated(b"DEEPER\n", *inner)]
        for seed in range(20):
            rig = Rig(spec, protocol=Nesting)
            link = rig.open().client(*cut(b"".join([*allowed, forbidden]), Random(seed)))
            assert rig.labels == ["Deeper", "Deeper", "Say", "Say", "FORBIDDEN"]
            assert b"".join([*allowed, forbidden]).startswith(link.to_server)
            once = zlib.decompressobj(-15).decompress(link.to_server[7:])
            twice = zlib.decompressobj(-15).decompress(once[7:])
            assert twice.startswith(b"SAY a\nSAY b\n") and b"FORBIDDEN\n" not in twice
