"""The instrument file, as frozen models. Arrays are indexed [y, x]; pairs in the file are [x, y]."""

import math
from itertools import accumulate, pairwise
from os import PathLike
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from shadowgram.arrays import BoolArray, Scalar
from shadowgram.errors import InputError, explain
from shadowgram.textfiles import read_grid, read_toml
from shadowgram_protocol.batch import MAX_CAMERAS

PRESETS = Path(__file__).with_name("presets")
MAX_BINS = 2**18
MAX_MASK_ELEMENTS = 2**22
MAX_BANDS = 8

Length = Annotated[float, Field(gt=0)]
Width = Annotated[float, Field(ge=0)]
Index = Annotated[int, Field(ge=0, strict=True)]
Count = Annotated[int, Field(ge=1, lt=2**16, strict=True)]
Energy = Annotated[float, Field(ge=0, allow_inf_nan=True)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Mask(_Table):
    """A grid of open and closed elements. Whatever lies outside it is opaque."""

    file: str
    element_mm: tuple[Length, Length]
    offset_mm: tuple[float, float] = (0.0, 0.0)
    thickness_mm: Width = 0.0
    transmission: float = Field(default=0.0, ge=0, lt=1)  # of a closed element

    # Bytes, unlike an array, let models be compared.
    _elements: bytes = PrivateAttr(b"")
    _rows: int = PrivateAttr(0)

    @property
    def pattern(self) -> BoolArray:
        """True where an element is open."""
        return np.frombuffer(self._elements, np.bool_).reshape(self._rows, -1)

    @model_validator(mode="after")
    def _read_pattern(self, info: ValidationInfo) -> Self:
        if self._elements:
            return self
        path = Path(info.context or ".") / self.file
        grid = read_grid(path)
        if grid.size > MAX_MASK_ELEMENTS:
            raise ValueError(f"{path} has {grid.size} elements, and the limit is {MAX_MASK_ELEMENTS}")
        for row, column in np.argwhere((grid != 0) & (grid != 1))[:1]:
            raise ValueError(
                f"{path}: row {row + 1}, column {column + 1} is {grid[row, column]:g}, not 0 or 1"
            )
        if not grid.any():
            raise ValueError(f"{path} has no open element")
        self._elements, self._rows = (grid == 1).tobytes(), len(grid)
        return self


class Detector(_Table):
    """A grid of position bins."""

    bins: tuple[Count, Count]
    pitch_mm: tuple[Length, Length]
    offset_mm: tuple[float, float] = (0.0, 0.0)
    active_mm: tuple[Length, Length] | None = None
    smearing_mm: tuple[Width, Width] = (0.0, 0.0)  # standard deviation of a recorded position
    dead_bins: tuple[tuple[Index, Index], ...] = ()
    dead_columns: tuple[Index, ...] = ()
    dead_rows: tuple[Index, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a count image."""
        return self.bins[1], self.bins[0]

    @property
    def sensitive_mm(self) -> tuple[float, float]:
        """The part of a bin that detects photons."""
        return self.active_mm or self.pitch_mm

    @property
    def live(self) -> BoolArray:
        """True where a bin works."""
        live = np.ones(self.shape, np.bool_)
        live[list(self.dead_rows), :] = False
        live[:, list(self.dead_columns)] = False
        for x, y in self.dead_bins:
            live[y, x] = False
        return live

    @model_validator(mode="after")
    def _check(self) -> Self:
        if math.prod(self.bins) > MAX_BINS:
            raise ValueError(f"{math.prod(self.bins)} bins are more than the limit of {MAX_BINS}")
        if any(active > pitch for active, pitch in zip(self.sensitive_mm, self.pitch_mm, strict=True)):
            raise ValueError("active_mm is larger than pitch_mm")
        for x, y in [
            *self.dead_bins,
            *((x, 0) for x in self.dead_columns),
            *((0, y) for y in self.dead_rows),
        ]:
            if x >= self.bins[0] or y >= self.bins[1]:
                raise ValueError(f"the dead bin [{x}, {y}] is off a detector of {list(self.bins)} bins")
        if not self.live.any():
            raise ValueError("every bin is dead")
        return self


class Camera(_Table):
    """A detector under a mask, looking along +z. Without a mask it only measures rates."""

    name: str
    height_mm: Length | None = None  # of the middle of the mask
    mask: Mask | None = None
    detector: Detector

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mask is not None and self.height_mm is None:
            raise ValueError("a camera with a mask needs height_mm")
        return self


class EventColumns(_Table):
    """A mission's own names in its event files. The generic names are always understood too."""

    table: str = "EVENTS"
    time: str = "time"
    camera: str = "camera"
    x: str = "x"
    y: str = "y"
    energy: str = "energy"
    flag: str | None = None  # events are good where this column is 0


class Instrument(_Table):
    """Cameras that share a boresight. Their bins are numbered camera by camera, row by row."""

    name: str = Field(min_length=1)
    cameras: tuple[Camera, ...] = Field(min_length=1, max_length=MAX_CAMERAS)
    # Rotates instrument vectors into the frame whose attitude the stream reports.
    boresight_quaternion: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 1.0)
    systematic_error_deg: float = Field(default=0.0, ge=0, le=10)  # radius that holds 68.3%
    band_edges_kev: tuple[Energy, ...] = Field(
        default=(0.0, 15.0, 50.0, 150.0, math.inf), min_length=2, max_length=MAX_BANDS + 1
    )
    events: EventColumns = EventColumns()

    @property
    def first_bins(self) -> list[int]:
        """The number of each camera's first bin, then the number of bins in all."""
        return [0, *accumulate(math.prod(camera.detector.bins) for camera in self.cameras)]

    @property
    def live(self) -> BoolArray:
        """True where a bin works, by bin number."""
        return np.concatenate([camera.detector.live.ravel() for camera in self.cameras])

    @property
    def has_mask(self) -> bool:
        """Whether any camera can give a position."""
        return any(camera.mask is not None for camera in self.cameras)

    def images(self, by_bin: NDArray[Scalar]) -> list[NDArray[Scalar]]:
        """Return values listed by bin number as one [y, x] image per camera."""
        parts = np.split(by_bin, self.first_bins[1:-1])
        return [part.reshape(camera.detector.shape) for part, camera in zip(parts, self.cameras, strict=True)]

    @field_validator("band_edges_kev")
    @classmethod
    def _check_edges(cls, edges: tuple[float, ...]) -> tuple[float, ...]:
        if not all(low < high for low, high in pairwise(edges)):
            raise ValueError("the edges must rise")
        return edges

    @field_validator("boresight_quaternion")
    @classmethod
    def _check_quaternion(cls, quaternion: tuple[float, ...]) -> tuple[float, ...]:
        if abs(math.hypot(*quaternion) - 1) > 1e-3:
            raise ValueError(f"its length is {math.hypot(*quaternion):g}, not 1")
        return quaternion

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.first_bins[-1] > MAX_BINS:
            raise ValueError(f"{self.first_bins[-1]} bins in all are more than the limit of {MAX_BINS}")
        return self


def load_instrument(source: str | PathLike[str]) -> Instrument:
    """Return the preset named `source`, or the instrument in the TOML file at that path.

    Raises `InputError` with the key and the cause if the file is wrong.
    """
    presets = {preset.stem: preset for preset in sorted(PRESETS.glob("*.toml"))}
    path = presets.get(str(source), Path(source))
    if not path.exists():
        raise InputError(f"{source} is neither a file nor a preset ({', '.join(presets)})")
    try:
        return Instrument.model_validate(read_toml(path), context=path.parent)
    except ValidationError as error:
        raise explain(error, path) from None
