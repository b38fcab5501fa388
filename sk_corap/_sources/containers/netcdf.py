"""A `netCDF4.Variable`."""

import os
from contextlib import suppress
from typing import Any

from ..._caching import cached
from .base import ONE_AT_A_TIME, Address, Container, itself
from .files import declared_size, locate, require_size, stamp


class NetcdfVariable(Container):
    """The netCDF library is not thread-safe, and netCDF4 releases the interpreter lock in it.

    Slicing unpacks and masks the values, but `dtype` is that of the packed ones.
    """

    def __init__(self, array: Any) -> None:
        with ONE_AT_A_TIME:
            super().__init__(array)
            self._follow_chunks(array.chunking())
            self._learn_dtype()
            self._root = array.group()
            while self._root.parent is not None:
                self._root = self._root.parent
            self._name = self._root.filepath()

    @staticmethod
    def recognises(array: Any) -> bool:
        """Leave out the variables of an `MFDataset`, which span several files."""
        return hasattr(type(array), "chunking")

    def check(self) -> None:
        """Compare the file's size with that of its superblock, or of its variables."""
        if self._path is None:
            return
        with ONE_AT_A_TIME:
            self._flush()
            if self._root.disk_format == "NETCDF3":
                needed = sum(v.size * v.dtype.itemsize for v in self._root.variables.values())
            else:
                needed = declared_size(self._path)
        require_size(os.path.getsize(self._path), needed)

    def address(self) -> Address:
        """Name the file, the variable and how it is decoded. A file in memory travels whole."""
        variable = self.array
        if self._path is None and "://" not in self._name:
            return itself, (variable[...],)
        self._flush()
        inside = f"{variable.group().path.rstrip('/')}/{variable.name}"
        decoding = (bool(variable.mask), bool(variable.scale), self.dtype.kind == "c")
        return open_variable, (self._path or self._name, inside, *decoding)

    def version(self) -> Any:
        """Stamp the file, which `address` has flushed."""
        return super().version() if self._path is None else stamp(self._path)

    @cached
    def _path(self) -> str | None:
        return locate(self._name)

    def _flush(self) -> None:
        # A dataset does not tell whether it is open for writing, and some formats refuse if not.
        with suppress(RuntimeError, OSError):
            self._root.sync()


def open_variable(path: str, name: str, mask: bool, scale: bool, is_complex: bool) -> Any:
    """Open a variable read-only."""
    import netCDF4

    options: dict[str, Any] = {"auto_complex": True} if is_complex else {}
    variable = netCDF4.Dataset(path, **options)[name]
    variable.set_auto_mask(mask)
    variable.set_auto_scale(scale)
    return variable
