"""The pardons that one monitor of a fleet knows of. There is no I/O."""

#: A time in whole microseconds since the epoch, which also tells one pardon from another.
Stamp = int


class KnownPardons:
    def __init__(self, most: int) -> None:
        self._most = most
        self._by_pool: dict[str, Stamp] = {}
        #: The latest of any pool.
        self.latest: Stamp = 0

    def of(self, pool: str) -> Stamp:
        """The pool's latest, or 0."""
        return self._by_pool.get(pool, 0)

    def new(self, now: float) -> Stamp:
        """One that is later than all that are known, whatever the other monitors' clocks say."""
        return max(int(now * 1e6), self.latest + 1)

    def add(self, pool: str, stamp: Stamp) -> None:
        self.discard(pool)
        self._by_pool[pool], self.latest = stamp, max(self.latest, stamp)
        if len(self._by_pool) > self._most:
            self.discard(next(iter(self._by_pool)))

    def discard(self, pool: str) -> None:
        self._by_pool.pop(pool, None)

    def since(self, time: float) -> dict[str, Stamp]:
        return {pool: stamp for pool, stamp in self._by_pool.items() if stamp > time * 1e6}
