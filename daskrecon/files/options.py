"""What a user may say about a scan beside its file, but for the corrections' own options."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, field_validator

from daskrecon.specs import FromArray, Spec

AXES = ("frame", "view", "slice", "bin")


def _split(value: Any) -> Any:
    """A command line gives several numbers as "1,2"."""
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


Numbers = Annotated[tuple[float, ...], FromArray, BeforeValidator(_split)]


class ReadOptions(Spec):
    # Reading
    axes: Annotated[tuple[str, ...], BeforeValidator(_split)] | None = None
    slices: Any = None
    frames: Any = None
    sum_frames: bool | None = None
    frame_durations: Any = None
    dataset: str | None = None
    window: int | str | Annotated[tuple[int | str, ...], FromArray] | None = None
    yields: Numbers | None = None
    bed_positions: Numbers | None = None
    events: bool | None = None
    time_range: Any = None
    sort_into: Any = None
    span: int | None = None
    mashing: int | None = None
    fully_3d: bool | None = None
    # The geometry, which checks these itself
    geometry: Any = None
    angles: Any = None
    bin_size: float | None = None
    slice_size: float | None = None
    center: float | Literal["auto"] | None = None
    radius: Any = None
    source_distance: float | None = None
    detector_distance: float | None = None
    row_center: float | None = None
    hole_diameter: float | None = None
    pinholes: Annotated[tuple[Any, Any], BeforeValidator(_split)] | None = None
    psf: Any = None
    psf_fwhm: float | None = None
    collimator: Numbers | None = None
    axial_blur: bool | None = None
    modality: Literal["spect", "pet"] | None = None
    size: Numbers | None = None
    pixel_size: Numbers | None = None
    circle: bool | None = None
    # Arrays: each a path, a number or an array
    background: Any = None
    efficiency: Any = None
    blank: Any = None
    dark: Any = None
    mu_map: Any = None
    anatomy: Any = None
    truth: Any = None
    support: Any = None
    rois: Any = None
    # The rest of what `Scan` takes
    kind: str | None = None
    mu_units: str | None = None
    energy: float | None = None
    calibration: float | None = None
    half_life: float | None = None
    duration: float | None = None
    origin: Numbers | None = None

    is_joined: ClassVar[bool] = False  # with other inputs, as beds are

    @field_validator("axes")
    @classmethod
    def _check_axes(cls, axes: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if axes is not None and sorted(axes) not in (
            sorted(AXES),
            sorted(AXES[1:]),
            ["bin", "view"],
        ):
            raise ValueError(
                f"axes should name view, slice and bin once each (or view and bin), and perhaps "
                f"frame, but are {','.join(axes)}"
            )
        return axes

    @field_validator("psf")
    @classmethod
    def _split_psf(cls, value: Any) -> Any:
        return _split(value)

    @property
    def slice_axis(self) -> int:
        """Where a bare array has its slices."""
        return self.axes.index("slice") if self.axes and "slice" in self.axes else 1

    def given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
