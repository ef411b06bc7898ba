"""Reading and writing images, keeping their size, depth, channels and alpha."""

import io
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import tifffile

from models.common.command import UsageError

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF", ".npy": "NPY"}
ORIENTATION_TAG = 274
PNG_DEPTH_OFFSET = 24


@dataclass(frozen=True)
class Image:
    """Samples as they were stored, upright: rows by columns, then perhaps grey or RGB and perhaps alpha."""

    samples: np.ndarray
    profile: bytes | None = None

    @property
    def has_alpha(self) -> bool:
        return self.samples.shape[2:] in ((2,), (4,))

    @property
    def white(self) -> float:
        """The sample that counts as 1. Wide integers often hold fewer bits, and floats may be in any unit."""
        peak = float(np.abs(self._colour(self.samples).astype(float)).max())
        if self.samples.dtype.kind != "f":
            return float(2 ** max(int(peak).bit_length(), 8) - 1)
        return 1.0 if peak == 0 or 0.25 < peak < 1.5 else peak

    @property
    def channels(self) -> np.ndarray:
        """The grey or colour planes without alpha, shaped (1 or 3, rows, columns), with white at 1."""
        return np.ascontiguousarray(np.moveaxis(self._colour(self.samples), 2, 0), dtype=float) / self.white

    def with_channels(self, channels: np.ndarray) -> "Image":
        """This image with other `channels`, in the same sample type and with the same alpha."""
        values = np.moveaxis(channels, 0, 2) * self.white
        if self.samples.dtype.kind != "f":
            limits = np.iinfo(self.samples.dtype)
            values = np.clip(np.rint(values), limits.min, limits.max)
        samples = self.samples.copy()
        self._colour(samples)[...] = values
        return replace(self, samples=samples)

    def _colour(self, samples: np.ndarray) -> np.ndarray:
        return samples[..., :-1] if self.has_alpha else np.atleast_3d(samples)


def read_image(path: Path) -> Image:
    """Read a file by its content, whatever its name. A palette becomes RGB or RGBA."""
    try:
        with warnings.catch_warnings(action="ignore"):
            image = _decode(path.read_bytes())
    except PIL.UnidentifiedImageError as error:
        raise UsageError(f"cannot read {path}: it is not a PNG, JPEG, TIFF or .npy file") from error
    except Exception as error:  # Decoders report a damaged file with exceptions of many classes.
        raise UsageError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    samples = image.samples
    if samples.dtype.kind not in "buif":
        raise UsageError(f"cannot use {path}: it holds {samples.dtype}, not real numbers")
    if samples.size == 0 or samples.ndim not in (2, 3) or np.atleast_3d(samples).shape[2] > 4:
        raise UsageError(f"cannot use {path}: its shape {samples.shape} is not rows, columns and up to 4 channels")
    if not np.isfinite(samples).all():
        raise UsageError(f"cannot use {path}: it holds NaN or infinite values")
    if samples.dtype.kind == "b":
        samples = samples * np.uint8(255)
    return replace(image, samples=samples.astype(samples.dtype.newbyteorder("="), copy=False))


def _decode(content: bytes) -> Image:
    stream = io.BytesIO(content)
    if content.startswith(b"\x93NUMPY"):
        return Image(np.load(stream, allow_pickle=False))
    if content.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return _decode_tiff(stream)
    with PIL.Image.open(stream, formats=("PNG", "JPEG")) as opened:
        # Pillow would drop the low byte of 16-bit colour.
        deep = opened.format == "PNG" and content[PNG_DEPTH_OFFSET] == 16
        samples = imagecodecs.png_decode(content) if deep else _eight_bit(opened)
        profile = None if opened.mode == "CMYK" else opened.info.get("icc_profile")
        return Image(_upright(samples, opened.getexif().get(ORIENTATION_TAG, 1)), profile)


def _eight_bit(opened: PIL.Image.Image) -> np.ndarray:
    mode = "L" if opened.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(opened.convert(mode + "A" * opened.has_transparency_data))


def _decode_tiff(stream: io.BytesIO) -> Image:
    with tifffile.TiffFile(stream) as tiff:
        if not tiff.pages:
            raise ValueError("it holds no image")
        page, kind = tiff.pages.first, tifffile.PHOTOMETRIC
        if tiff.series[0].size != page.size:
            raise ValueError("it holds a stack of images; save one of them alone")
        if page.photometric not in (kind.MINISBLACK, kind.RGB):
            # Pillow knows the other colour models, and applies the orientation as it loads.
            with PIL.Image.open(io.BytesIO(stream.getvalue())) as opened:
                if page.bitspersample > 8:
                    raise ValueError("above 8 bits, only RGB and grey with black at zero are supported")
                return Image(_eight_bit(opened))
        samples = np.moveaxis(page.asarray(), 0, 2) if page.axes == "SYX" else page.asarray()
        return Image(_upright(samples, page.tags.valueof(ORIENTATION_TAG, 1)), page.iccprofile)


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def check_format(path: Path | None, image: Image | None = None) -> None:
    """Refuse a name whose format is unknown, or cannot hold the image's alpha."""
    if path is None:
        return
    if path.suffix.lower() not in FORMATS:
        raise UsageError(f"cannot write {path}: an image's name ends in {', '.join(FORMATS)}")
    if image is not None and image.has_alpha and FORMATS[path.suffix.lower()] == "JPEG":
        raise UsageError(f"cannot write {path}: JPEG has no alpha channel; use PNG or TIFF")


def write_image(path: Path, image: Image) -> None:
    """Write in the format that the name ends in, and say so if that format forces another sample type."""
    check_format(path, image)
    kind, stream = FORMATS[path.suffix.lower()], io.BytesIO()
    allowed = {"JPEG": (np.uint8,), "PNG": (np.uint8, np.uint16)}.get(kind, (image.samples.dtype,))
    samples = image.samples if image.samples.dtype in allowed else _quantised(image, allowed[-1])
    if kind != "NPY" and samples.shape[2:] == (1,):
        samples = samples[..., 0]
    samples = np.ascontiguousarray(samples)
    if kind == "NPY":
        np.save(stream, samples)
    elif kind == "TIFF":
        tifffile.imwrite(
            stream,
            samples,
            photometric="rgb" if samples.shape[2:] >= (3,) else "minisblack",
            planarconfig="contig" if samples.ndim == 3 else None,
            extrasamples=["unassalpha"] if image.has_alpha else None,
            iccprofile=image.profile,
        )
    elif samples.dtype == np.uint16:
        stream.write(imagecodecs.png_encode(samples))
    else:
        PIL.Image.fromarray(samples).save(stream, kind, icc_profile=image.profile, quality=95, subsampling=0)
    try:
        path.write_bytes(stream.getvalue())
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from error
    note = "" if samples.dtype == image.samples.dtype else f" as {samples.dtype}: {kind} has no {image.samples.dtype}"
    print(f"Saved {path}{note}")


def _quantised(image: Image, dtype: type) -> np.ndarray:
    values = image.samples.astype(float) / image.white
    if image.has_alpha:
        values[..., -1] = Image(image.samples[..., -1]).channels[0]
    return np.rint(np.clip(values, 0, 1) * np.iinfo(dtype).max).astype(dtype)
