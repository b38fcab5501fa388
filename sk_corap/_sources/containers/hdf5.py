"""An h5py dataset, or a view of one from `astype` or `fields`."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._caching import cached
from ..protocol import Where
from .base import Address, Container, itself
from .files import declared_size, locate, require_size, stamp

_ONE_FILE_DRIVERS = ("sec2", "stdio", "direct", "windows")
_EMPTY_FILE = 4096  # bytes: a new file declares its root group before it has written it


class Hdf5Dataset(Container):
    """h5py takes a lock around every call, so threads are safe, though they read in turn.

    HDF5 makes up zeros or fill values past the end of a file, and for a source that is gone.
    """

    thread_safe = True

    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self._dataset = getattr(array, "_dset", array)
        self._file = self._dataset.file
        self._handle = self._file.id.get_vfd_handle() if self._file.driver == "sec2" else None
        self._follow_chunks(self._dataset.chunks)

    @staticmethod
    def recognises(array: Any) -> bool:
        """Accept datasets and their views."""
        return hasattr(getattr(array, "_dset", array), "is_virtual")

    def check(self) -> None:
        """Look for the files that a virtual or an external dataset refers to."""
        self._files()

    def address(self) -> Address:
        """Name the file and the dataset. A file in memory travels whole."""
        if self._file.driver == "core":
            return itself, (self.array[()],)
        if self._path is None or self._dataset.name is None:
            raise TypeError(
                f"Cannot pickle this HDF5 dataset: no path leads to it (file "
                f"{self._file.filename!r}, driver {self._file.driver!r}). Open it by the name of "
                "its file, or load it with numpy.asarray."
            )
        writing = self._file.mode != "r"
        if writing:
            self._file.flush()
        view = None
        if self.array is not self._dataset:
            field = getattr(self.array, "extract_field", None)
            view = ("astype", self.dtype) if field is None else ("fields", field)
        return open_dataset, (self._path, self._dataset.name, view, writing, self._file.swmr_mode)

    def version(self) -> Any:
        """Stamp every file that holds values, unless they may be waiting in a buffer."""
        if self._file.driver == "core":
            return None
        files = self._files()
        if self._file.mode != "r" or None in files:
            return super().version()
        return stamp(*filter(None, files))

    @cached
    def _path(self) -> str | None:
        named = self._file.driver in _ONE_FILE_DRIVERS
        return locate(self._file.filename, self._handle) if named else None

    @cached
    def _needed_size(self) -> int:
        if self._file.mode == "r":
            return self._file.id.get_filesize()
        # What was written last may still be in a buffer. The superblock counts what was flushed.
        flushed = 0 if self._path is None else declared_size(self._path)
        return flushed if flushed > _EMPTY_FILE else 0

    @cached
    def _is_all_written(self) -> bool:
        """Whether a read sets every entry. HDF5 may skip those that have no storage."""
        from h5py.h5d import SPACE_STATUS_ALLOCATED

        plain = self.array is self._dataset and self.dtype.kind in "iuf"
        if not plain or self._dataset.is_virtual:
            return False
        return self._dataset.id.get_space_status() == SPACE_STATUS_ALLOCATED

    def _slice(self, place: Where) -> Any:
        if self._is_all_written:  # slicing would first fill the block with zeros
            block = np.empty([index.stop - index.start for index in place], self.dtype)
            self._dataset.read_direct(block, place)
        else:
            block = self.array[place]
        self._check_size()
        return block

    def _check_size(self) -> None:
        if self._handle is not None:
            require_size(os.fstat(self._handle).st_size, self._needed_size)

    def _files(self) -> list[str | None]:
        """Check and list the files that hold the values, with None for any that has no path."""
        return [self._path, *self._external_files(), *self._virtual_files()]

    def _external_files(self) -> Iterator[str]:
        remaining = self._dataset.size * self._dataset.dtype.itemsize
        for name, offset, size in self._dataset.external or ():
            if remaining > 0:
                prefix = os.fsdecode(self._dataset.id.get_access_plist().get_efile_prefix())
                path = os.path.join(prefix, name)
                require_size(os.path.getsize(path), offset + min(size, remaining), path)
                remaining -= size
                yield path

    def _virtual_files(self) -> Iterator[str | None]:
        if not self._dataset.is_virtual:
            return
        import h5py

        plist = self._dataset.id.get_create_plist()
        names = (
            (plist.get_virtual_filename(at), plist.get_virtual_dsetname(at))
            for at in range(plist.get_virtual_count())
        )
        for name, inside in dict.fromkeys(names):
            if "%b" in name + inside:  # a pattern, which stands for as many sources as there are
                yield None
                continue
            name, inside = name.replace("%%", "%"), inside.replace("%%", "%")
            try:
                if name == ".":
                    yield from Hdf5Dataset(self._file[inside])._files()
                    continue
                # HDF5 opens a source in the mode of the file that refers to it.
                mode, swmr = self._file.mode, self._file.swmr_mode and self._file.mode == "r"
                with h5py.File(self._find_source(name), mode, swmr=swmr) as file:
                    source = Hdf5Dataset(file[inside])
                    source._check_size()
                    yield from source._files()
            except (OSError, KeyError) as error:
                raise OSError(
                    f"the source {inside!r} in {name!r} of the virtual dataset cannot be opened, "
                    f"and HDF5 would give fill values in its place ({error})"
                ) from error

    def _find_source(self, name: str) -> str:
        """Search where HDF5 does, in its order."""
        home = os.path.dirname(self._path or self._file.filename)
        prefixes = os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)
        prefixes.append(os.fsdecode(self._dataset.id.get_access_plist().get_virtual_prefix()))
        folders = [*(prefix.replace("${ORIGIN}", home) for prefix in prefixes if prefix), home, ""]
        first, rest = ([name], os.path.basename(name)) if os.path.isabs(name) else ([], name)
        candidates = first + [os.path.join(folder, rest) for folder in folders]
        return next(filter(os.path.exists, candidates), name)


def open_dataset(
    path: str,
    name: str,
    view: tuple[str, Any] | None = None,
    writing: bool = False,
    swmr: bool = False,
) -> Any:
    """Open a dataset read-only."""
    import h5py

    try:
        file = h5py.File(path, "r", swmr=swmr)
    except BlockingIOError:
        if not writing:
            raise
        # The lock is that of the process that flushed the file, and sent this address.
        file = h5py.File(path, "r", locking=False)
    return file[name] if view is None else getattr(file[name], view[0])(view[1])
