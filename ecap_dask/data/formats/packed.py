"""Zarr arrays packed by the CF conventions, as xarray writes them: value = stored × scale + offset.

Not through xarray, which opens only groups whose arrays name their dimensions, and not a bare array.
"""

from __future__ import annotations

import base64
import struct
from typing import Any

import numpy as np

from ecap_dask.data.matrix.values import FLOAT32, FLOAT64
from ecap_dask.errors import EcapError

_SCALING = {"scale_factor": 1, "add_offset": 0}


def unpacked(array: Any, label: str, stored: Any = None) -> Any:
    """The values that a Zarr array stands for. ``stored`` may be a quicker way to its raw ones."""
    stored = array if stored is None else stored
    if array.dtype.kind not in "iuf":
        return stored
    attributes = dict(array.attrs)
    try:
        scale, offset = (_one(attributes.get(name, usual)) for name, usual in _SCALING.items())
        codes = _missing_codes(array, attributes)
    except (TypeError, ValueError, struct.error) as error:
        raise EcapError(
            f"{label}: its scale_factor, add_offset, _FillValue or missing_value is no number ({error}). "
            "Save it again."
        ) from error
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i"
    if (scale, offset) == (1, 0) and not codes and not unsigned:
        return stored
    return Unpacked(stored, scale, offset, codes, unsigned)


class Unpacked:
    def __init__(self, stored: Any, scale: float, offset: float, codes: list[Any], unsigned: bool) -> None:
        self._stored, self._scale, self._offset = stored, scale, offset
        self._codes, self._unsigned = codes, unsigned
        self.shape, self.chunks, self.attrs = stored.shape, stored.chunks, stored.attrs
        self.dtype = np.result_type(stored.dtype, FLOAT32 if (scale, offset) == (1, 0) else FLOAT64)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        raw = np.asarray(self._stored[index])
        missing = np.isin(raw, np.array(self._codes, raw.dtype if raw.dtype.kind == "f" else None))
        values = (raw.view(raw.dtype.str.replace("i", "u")) if self._unsigned else raw).astype(self.dtype)
        values[missing] = np.nan
        return values * self._scale + self._offset

    def notice(self, label: str) -> str:
        steps = []
        if (self._scale, self._offset) != (1, 0):
            steps.append(f"values are the stored numbers times {self._scale:g}, plus {self._offset:g}")
        if self._codes:
            steps.append(f"{' and '.join(f'{code:g}' for code in self._codes)} is missing")
        return f"{label} was unpacked as its attributes say: {'; '.join(steps) or 'it is unsigned'}."


def _missing_codes(array: Any, attributes: dict[str, Any]) -> list[Any]:
    codes = [attributes.get("_FillValue"), *np.ravel(attributes.get("missing_value", [])).tolist()]
    # In Zarr 2, xarray keeps _FillValue as the array's own. But 0 is also Zarr's default, and a genotype.
    by_xarray = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes
    fill = array.metadata.fill_value
    if by_xarray and fill is not None and (fill != 0 or _SCALING.keys() & attributes.keys()):
        codes.append(fill.item() if isinstance(fill, np.generic) else fill)
    numbers = (_from_text(code) if isinstance(code, str) else code for code in codes if code is not None)
    return list(dict.fromkeys(number for number in numbers if not np.isnan(number)))


def _from_text(code: str) -> float:
    """In Zarr 3, xarray writes a float's eight bytes in base 64."""
    return struct.unpack("<d", base64.b64decode(code))[0] if code.endswith("=") else float(code)


def _one(value: Any) -> float:
    return float(np.asarray(value).item())
