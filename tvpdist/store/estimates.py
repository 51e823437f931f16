"""The finished parts of an estimation, kept in a run until it has its noise."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from tvpdist.store.files import ESTIMATION, Damaged
from tvpdist.store.sink import Bundle

if TYPE_CHECKING:
    from tvpdist.store.run import RunFolder


class Estimates:
    """Keeps nothing, for an estimation that is not part of a stored run."""

    #: Settings that the run was begun with, which take the place of today's defaults.
    as_begun: Mapping[str, Any] = {}

    def names(self) -> list[str]:
        return []

    def load(self, name: str) -> Bundle | None:
        """None if there is no such part, or it is damaged."""
        return None

    def save(self, name: str, bundle: Bundle) -> None:
        """Make a part durable."""


class StoredEstimates(Estimates):
    """A part counts once the run's manifest lists it. Parts that had other `settings` are dropped."""

    def __init__(
        self, run: "RunFolder", settings: Mapping[str, Any] | None, as_begun: Mapping[str, Any]
    ) -> None:
        self.as_begun = as_begun
        earlier = run.manifest.get("estimation")
        self._run = run
        self._settings = settings
        self._parts: dict[str, int] = earlier["parts"] if earlier and earlier["settings"] == settings else {}

    def names(self) -> list[str]:
        return list(self._parts)

    def load(self, name: str) -> Bundle | None:
        from tvpdist.store.bundles import StoredBundle

        if name not in self._parts:
            return None
        try:
            return StoredBundle(self._run.root / ESTIMATION / name, self._parts[name]).load()
        except Damaged:
            self._parts = {other: checksum for other, checksum in self._parts.items() if other != name}
            return None

    def save(self, name: str, bundle: Bundle) -> None:
        from tvpdist.store.bundles import write_bundle

        (self._run.root / ESTIMATION / name).remove()
        self._parts = self._parts | {name: write_bundle(self._run.root / ESTIMATION / name, bundle).checksum}
        self._run.record(estimation={"settings": self._settings, "parts": self._parts})
