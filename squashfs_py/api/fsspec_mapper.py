"""A folder of a store as a mapping, as Zarr uses it."""

from typing import Any

from fsspec import FSMap


class Mapper(FSMap):  # type: ignore[misc]
    """A key is never a pattern, not even a missing one, and damage is not taken for absence."""

    def __getitem__(self, key: str, default: bytes | None = None) -> Any:
        if self.fs.lexists(self._key_to_str(key)):
            return super().__getitem__(key, default)
        if default is None:
            raise KeyError(key)
        return default

    def __delitem__(self, key: str) -> None:
        if not self.fs.lexists(self._key_to_str(key)):
            raise KeyError(key)
        super().__delitem__(key)

    def getitems(self, keys: list[str], on_error: str = "raise") -> dict[str, Any]:
        found = {}
        for key in keys:
            try:
                found[key] = self[key]
            except Exception as error:
                if on_error == "raise":
                    raise
                if on_error == "return":
                    found[key] = error
        return found

    def delitems(self, keys: list[str]) -> None:
        with self.fs.batch():
            for key in keys:
                self.fs.rm_file(self._key_to_str(key))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), super().__reduce__()[1]
