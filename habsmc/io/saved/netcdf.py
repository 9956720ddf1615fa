"""The container of all saved runs: NetCDF-4 with a kind, a format version and a checksum.

HDF5, which lies under NetCDF-4, may crash on a full disk and hang on a damaged file. So a file is built in
memory and written by Python, and its checksum is tested before HDF5 reads its contents. The checksum is a
line of text after the last byte that HDF5 uses, where NetCDF readers do not look.

A state has hundreds of arrays, which h5py writes several times faster than h5netcdf does. NetCDF-4 asks only
that groups keep their members' order, and that each axis has a dimension scale: see "NetCDF-4 Format" in the
file format specifications of Unidata's NetCDF User's Guide.
"""

import hashlib
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import h5py
import numpy as np

from habsmc._version import __version__
from habsmc.io.atomic import replacing
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError

SEAL_PREFIX = b"\nsha256 "
SEAL_LENGTH = len(SEAL_PREFIX) + 64

# How NetCDF-4 marks the HDF5 dataset that stands for a dimension without coordinates.
BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"

PROVENANCE = f"version=2,hdf5={h5py.version.hdf5_version},h5py={h5py.__version__}"

# What h5py raises on bytes that it cannot make sense of.
HDF5_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError)


@dataclass(frozen=True)
class Format:
    """A kind of file, the version that is written, and what to do about one that cannot be read."""

    kind: str
    version: int
    remedy: str


@dataclass(frozen=True, eq=False)
class Group:
    """Arrays and attributes. `axes` names the leading axes of arrays; it is used only in writing."""

    arrays: Arrays
    attributes: dict[str, Any] = field(default_factory=dict)
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)


def _seal(body: bytes | memoryview) -> bytes:
    return SEAL_PREFIX + hashlib.sha256(body).hexdigest().encode()


def _write_array(target: h5py.Group, name: str, values: Array) -> h5py.Dataset:
    # NetCDF has no type for truth values or dates; these are the conventions that xarray reads.
    attributes, dtype = {}, values.dtype
    if dtype.kind == "b":
        values, attributes = values.astype(np.int8), {"dtype": "bool"}
    elif dtype.kind == "M":
        values = values.astype("datetime64[D]").astype(np.int64)
        attributes = {"units": "days since 1970-01-01", "date_type": dtype.name}
    elif dtype.kind in "UO":
        values = values.astype(h5py.string_dtype())
    dataset = target.create_dataset(quote(name, safe="[]"), data=values)  # a slash would start a new group
    dataset.attrs.update(attributes)
    return dataset


def _bare_dimension(owner: h5py.Group, axis: str, size: int) -> h5py.Dataset:
    dataset = owner.create_dataset(axis, (size,), ">f4")
    dataset.make_scale(f"{BARE_DIMENSION.decode()}.{size:10}")
    return dataset


def _write_group(target: h5py.Group, group: Group, unnamed: dict[str, h5py.Dataset]) -> None:
    """Write a group's arrays and attributes.

    `unnamed` holds the dimensions that all the file's arrays share, for axes that they do not name.
    """
    target.attrs.update(group.attributes)
    datasets = {key: _write_array(target, key, np.asarray(values)) for key, values in group.arrays.items()}
    named = {key: dataset for key, dataset in datasets.items() if group.axes.get(key) == (key,)}
    for key, coordinates in named.items():
        coordinates.make_scale(key)
    for key in [key for key in datasets if key not in named]:
        names = group.axes.get(key, ())
        for position, size in enumerate(np.shape(group.arrays[key])):
            is_named = position < len(names)
            axis, scales = (names[position], named) if is_named else (f"axis{position}_of_{size}", unnamed)
            if axis not in scales:
                scales[axis] = _bare_dimension(target if is_named else target.file, axis, size)
            h5py.h5ds.attach_scale(datasets[key].id, scales[axis].id, position)


def _read_array(dataset: h5py.Dataset) -> Array:
    if h5py.check_string_dtype(dataset.dtype):
        return dataset.asstr()[...]
    if dataset.attrs.get("dtype") == "bool":
        return dataset[...].astype(bool)
    if "date_type" in dataset.attrs:
        return dataset[...].astype("datetime64[D]").astype(dataset.attrs["date_type"])
    return dataset[...]


def _read_group(source: h5py.Group) -> Group:
    arrays = {
        unquote(name): _read_array(member)
        for name, member in source.items()
        if isinstance(member, h5py.Dataset) and not member.attrs.get("NAME", b"").startswith(BARE_DIMENSION)
    }
    return Group(arrays, dict(source.attrs))


def write_groups(path: str | Path, form: Format, groups: dict[str, Group]) -> None:
    """Write atomically. The group named "/" is the root."""
    buffer = io.BytesIO()
    # From its 1.8 layout on, HDF5 checksums its headers, so even a damaged file's version is safe to read.
    with h5py.File(buffer, "w", libver=("v108", "v108"), track_order=True) as file:
        file.attrs["_NCProperties"] = np.bytes_(PROVENANCE)
        file.attrs.update(
            format=f"habsmc {form.kind}", format_version=form.version, habsmc_version=__version__
        )
        unnamed: dict[str, h5py.Dataset] = {}
        for name, group in groups.items():
            _write_group(file if name == "/" else file.create_group(name, track_order=True), group, unnamed)
    with replacing(path) as temporary, temporary.open("wb") as output:
        output.write(buffer.getbuffer())
        output.write(_seal(buffer.getbuffer()))


def read_content(path: str | Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path} could not be read: {error.strerror}. Check the path.") from error


def stated_version(content: bytes) -> int | None:
    """Return the format version of a habsmc file, whole or not; None if there is none to be read."""
    try:
        with h5py.File(io.BytesIO(content)) as file:
            return int(np.ravel(file.attrs["format_version"])[0])
    except (*HDF5_ERRORS, IndexError):
        return None


def verified_content(path: str | Path, form: Format) -> bytes:
    """Return the file's bytes, if it is whole, of this kind, and of a version that can be read."""
    content = read_content(path)
    version = stated_version(content)
    whole = _seal(memoryview(content)[:-SEAL_LENGTH]) == content[-SEAL_LENGTH:]
    if version is not None and version > form.version:
        raise InputError(
            f"{path} comes from a newer habsmc: its format version is {version}, and habsmc {__version__} "
            f"reads up to {form.version}. It was left as it is. Upgrade habsmc. Or: {form.remedy}"
        )
    if version is None or not whole:
        raise InputError(
            f"{path} is damaged, or was changed or written by another program: it fails its checksum. "
            f"It was left as it is. Restore a copy. Or: {form.remedy}"
        )
    with h5py.File(io.BytesIO(content)) as file:
        found = file.attrs["format"]
    if found != f"habsmc {form.kind}":
        raise InputError(f"{path} is a {found} file, where a {form.kind} file is needed. Check the path.")
    return content


def read_groups(path: str | Path, form: Format) -> dict[str, Group]:
    """Return the groups in the order in which they were written, the root first."""
    with h5py.File(io.BytesIO(verified_content(path, form))) as file:
        members = {name: member for name, member in file.items() if isinstance(member, h5py.Group)}
        return {name: _read_group(member) for name, member in {"/": file, **members}.items()}
