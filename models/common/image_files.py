"""Reading and writing images, keeping their size, depth, channels, alpha and colour space.

What cannot be kept is either refused or named in a printed note.
"""

import io
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from models.common.command import IMAGE_FORMATS, UsageError

ORIENTATION_TAG = 274
PNG_SIGNATURE_END = 8
PNG_HEADER_END = 33
PNG_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")


@dataclass(frozen=True)
class Image:
    """Samples as they were stored, upright: rows by columns, then perhaps grey or RGB and perhaps alpha."""

    samples: np.ndarray
    profile: bytes | None = None
    # What the second or fourth channel is: straight alpha, premultiplied (associated) alpha, or unspecified.
    extra: EXTRASAMPLE = EXTRASAMPLE.UNASSALPHA
    # The file's depth, where it is less than the sample type's, as in a 12-bit TIFF.
    bits: int | None = None
    # PNG's gamma and primaries, as whole chunks.
    colour_chunks: bytes = b""
    # How the file's content was changed in reading.
    notes: tuple[str, ...] = ()

    @property
    def has_alpha(self) -> bool:
        return self.samples.shape[2:] in ((2,), (4,))

    @property
    def premultiplied(self) -> bool:
        return self.has_alpha and self.extra == EXTRASAMPLE.ASSOCALPHA

    @property
    def white(self) -> float:
        """The sample that counts as 1. Wide integers often hold fewer bits, and floats may be in any unit."""
        peak = float(np.abs(self.colour(self.samples).astype(float)).max())
        if self.samples.dtype.kind != "f":
            return self.largest if self.bits or self.premultiplied else _all_ones(peak)
        return 1.0 if peak == 0 or 0.25 < peak < 1.5 else peak

    @property
    def opacity(self) -> np.ndarray:
        """The alpha channel with opaque at 1, shaped (rows, columns, 1)."""
        alpha = self.samples[..., -1:].astype(float)
        if self.samples.dtype.kind == "f":
            return alpha / max(alpha.max(), 1.0)
        return alpha / max(self.white, _all_ones(alpha.max()))

    @property
    def channels(self) -> np.ndarray:
        """The grey or colour planes, not premultiplied, shaped (1 or 3, rows, columns), with white at 1."""
        return np.ascontiguousarray(np.moveaxis(self.colour(self.samples) / self._scale, 2, 0), dtype=float)

    def with_channels(self, channels: np.ndarray) -> "Image":
        """This image with other `channels`, in the same sample type and with the same alpha."""
        values = np.moveaxis(channels, 0, 2) * self._scale
        if self.premultiplied and self.samples.dtype.kind != "f":
            # A premultiplied colour above its alpha adds light, which only the input may ask for.
            values = np.minimum(values, np.maximum(self.colour(self.samples), self.samples[..., -1:]))
        elif self.premultiplied:
            values = np.where(self.opacity > 0, values, self.colour(self.samples))
        if self.samples.dtype.kind != "f":
            values = np.clip(np.rint(values), np.iinfo(self.samples.dtype).min, self.largest)
        samples = self.samples.copy()
        self.colour(samples)[...] = values
        return replace(self, samples=samples)

    @property
    def largest(self) -> float:
        """The largest sample that an integer image's depth can hold."""
        return float(2**self.bits - 1 if self.bits else np.iinfo(self.samples.dtype).max)

    @property
    def _scale(self) -> np.ndarray:
        """The sample that white is stored as, at each pixel."""
        return self.white * (np.where(self.opacity > 0, self.opacity, 1) if self.premultiplied else np.ones(1))

    def colour(self, samples: np.ndarray) -> np.ndarray:
        """A view of ``samples``, laid out as this image's, without alpha and with three axes."""
        return samples[..., :-1] if self.has_alpha else np.atleast_3d(samples)


def _all_ones(peak: float) -> float:
    """The largest number of as many bits as ``peak`` needs, from 8 up."""
    return float(2 ** max(int(peak).bit_length(), 8) - 1)


def read_image(path: Path) -> Image:
    """Read a file by its content, whatever its name. A palette becomes RGB or RGBA."""
    try:
        with warnings.catch_warnings(action="ignore"):
            image = _decode(path.read_bytes())
    except PIL.UnidentifiedImageError as error:
        raise UsageError(f"cannot read {path}: it is not a PNG, JPEG, TIFF, GIF, WebP, BMP or .npy file") from error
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
    for note in image.notes:
        print(f"Reading {path}: {note}")
    return replace(image, samples=samples.astype(samples.dtype.newbyteorder("="), copy=False))


def _decode(content: bytes) -> Image:
    stream = io.BytesIO(content)
    if content.startswith(b"\x93NUMPY"):
        return Image(np.load(stream, allow_pickle=False))
    if content.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return _decode_tiff(content)
    with PIL.Image.open(stream, formats=("PNG", "JPEG", "GIF", "WEBP", "BMP")) as opened:
        frames = getattr(opened, "n_frames", 1)
        # Cameras append previews and depth maps to a JPEG, whose first image is still the photograph.
        if frames > 1 and opened.format != "MPO":
            raise ValueError(f"it is an animation of {frames} frames; save one of them alone")
        image = _from_png(opened, content) if opened.format == "PNG" else _from_pillow(opened)
        notes = image.notes + (f"only the first of its {frames} images is used",) * (frames > 1)
        return replace(image, samples=_upright(image.samples, opened.getexif().get(ORIENTATION_TAG, 1)), notes=notes)


def _from_pillow(opened: PIL.Image.Image) -> Image:
    mode = "L" if opened.mode in ("1", "L", "LA") else "RGB"
    samples = np.asarray(opened.convert(mode + "A" * opened.has_transparency_data))
    if opened.mode in ("CMYK", "LAB"):
        return Image(samples, notes=(f"{opened.mode} becomes RGB, without its colour profile",))
    return Image(samples, opened.info.get("icc_profile"))


def _from_png(opened: PIL.Image.Image, content: bytes) -> Image:
    opened.load()  # Its messages name the damage in a file.
    chunks = b"".join(chunk for chunk in _png_chunks(content) if chunk[4:8] in PNG_COLOUR_CHUNKS)
    # Pillow would drop the low byte of 16-bit colour, and the transparent level of 2- and 4-bit grey.
    return Image(imagecodecs.png_decode(content), opened.info.get("icc_profile"), colour_chunks=chunks)


def _png_chunks(content: bytes) -> Iterator[bytes]:
    """Each chunk before the pixels: four bytes of length, four of type, the data and four of checksum."""
    start = PNG_SIGNATURE_END
    while content[start + 4 : start + 8] not in (b"IDAT", b""):
        end = start + 12 + int.from_bytes(content[start : start + 4])
        yield content[start:end]
        start = end


def _decode_tiff(content: bytes) -> Image:
    with tifffile.TiffFile(io.BytesIO(content)) as tiff:
        page = _only_page(tiff)
        model, bits = page.photometric, page.bitspersample
        if model not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE):
            if bits != 8 or page is not tiff.pages.first or page.extrasamples:
                raise ValueError(f"its colour model, {PHOTOMETRIC(model).name}, is supported only as plain 8-bit data")
            # Pillow knows the other colour models, and applies the orientation as it loads.
            with PIL.Image.open(io.BytesIO(content)) as opened:
                return _from_pillow(opened)
        samples = np.moveaxis(page.asarray(), 0, 2) if page.axes == "SYX" else page.asarray()
        samples = _upright(samples, page.tags.valueof(ORIENTATION_TAG, 1))
        extra = EXTRASAMPLE(page.extrasamples[-1]) if page.extrasamples else EXTRASAMPLE.UNASSALPHA
        image = Image(samples.astype(np.uint8) if bits == 1 else samples, page.iccprofile, extra)
        if model == PHOTOMETRIC.PALETTE:
            return _expanded(image, page.colormap)
    # tifffile itself widens samples of unequal depths, such as 5-6-5.
    if isinstance(bits, int) and samples.dtype.kind in "bu" and bits < 8 * samples.dtype.itemsize:
        image = replace(image, bits=bits)
    if model != PHOTOMETRIC.RGB and samples.shape[2:] >= (3,):
        image = replace(image, notes=("its first three bands are taken as RGB",))
    if model == PHOTOMETRIC.MINISWHITE:
        image = _inverted(image)
    if image.bits and image.bits < 8:
        # A restored image needs more levels than these.
        widened = np.rint(image.samples * (255 / image.white)).astype(np.uint8)
        image = replace(image, samples=widened, bits=None, notes=(*image.notes, f"{bits}-bit samples become 8-bit"))
    return image


def _only_page(tiff: tifffile.TiffFile) -> tifffile.TiffPage:
    """The one image in the file, apart from its thumbnails."""
    pages = [page.aspage() for top in tiff.pages for page in (top, *(top.aspage().pages or ()))]
    pages = [page for page in pages if not page.is_reduced] or pages
    if not pages:
        raise ValueError("it holds no image")
    # A stack may also be stored behind a single page.
    if len(pages) > 1 or pages[0].imagedepth > 1 or any(series.size > pages[0].size for series in tiff.series):
        raise ValueError("it holds a stack of images; save one of them alone")
    return pages[0]


def _expanded(image: Image, colour_map: np.ndarray) -> Image:
    """Replace indices by their colours. TIFF's palettes have 16 bits, but most hold 8-bit colours."""
    if image.samples.ndim > 2:
        raise ValueError("a palette with further channels is not supported; save it as RGBA")
    for factor in (257, 256, 1):
        if not (colour_map % factor).any() and colour_map.max() // factor < 256:
            return replace(image, samples=(colour_map // factor).astype(np.uint8).T[image.samples])
    return replace(image, samples=colour_map.T[image.samples])


def _inverted(image: Image) -> Image:
    """Turn grey with white at zero into grey with black at zero."""
    if image.samples.dtype.kind != "u" or image.premultiplied:
        raise ValueError("white at zero is supported only for unsigned integers that are not premultiplied")
    samples = image.samples.copy()
    grey = image.colour(samples)
    grey[...] = samples.dtype.type(image.largest) - grey
    return replace(image, samples=samples)


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def check_format(path: Path | None, image: Image | None = None) -> None:
    """Refuse a name whose format is unknown, or cannot hold the image's last channel."""
    if path is None:
        return
    if (kind := IMAGE_FORMATS.get(path.suffix.lower())) is None:
        raise UsageError(f"cannot write {path}: an image's name ends in {', '.join(IMAGE_FORMATS)}")
    if image is not None and image.has_alpha and kind == "JPEG":
        raise UsageError(f"cannot write {path}: JPEG has no alpha channel; use PNG or TIFF")
    if image is not None and image.has_alpha and image.extra == EXTRASAMPLE.UNSPECIFIED and kind == "PNG":
        raise UsageError(f"cannot write {path}: PNG would show the image's extra channel as alpha; use TIFF")


def write_image(path: Path, image: Image) -> None:
    """Write in the format that the name ends in, and say what that format could not keep."""
    check_format(path, image)
    kind = IMAGE_FORMATS[path.suffix.lower()]
    samples, notes = _samples_for(kind, image)
    if image.profile and kind == "NPY":
        notes.append("without its colour profile")
    if image.colour_chunks and kind != "PNG":
        notes.append("without PNG's gamma and colour space tags")
    if kind != "NPY" and samples.shape[2:] == (1,):
        samples = samples[..., 0]
    try:
        path.write_bytes(_encode(kind, np.ascontiguousarray(samples), image))
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror or error}") from error
    print(f"Saved {path} {'; '.join(notes)}".rstrip())


def _samples_for(kind: str, image: Image) -> tuple[np.ndarray, list[str]]:
    """The samples as the format can hold them, and a note of each change."""
    own, notes = image.samples.dtype, []
    allowed = {"JPEG": (np.uint8,), "PNG": (np.uint8, np.uint16)}.get(kind, (own,))
    dtype = np.dtype(own if own in allowed else allowed[-1])
    straightened = image.premultiplied and kind != "TIFF"
    if dtype != own:
        notes.append(f"as {dtype}: {kind} has no {own}")
    elif image.bits and kind != "NPY":
        notes.append(f"as {dtype}, scaled up from {image.bits} bits")
    if straightened:
        notes.append("with straight alpha in place of premultiplied")
    if not notes:
        return image.samples, notes
    colour = np.moveaxis(image.channels, 0, 2) if straightened else image.colour(image.samples) / image.white
    if dtype.kind == "f":
        return np.dstack([colour * image.white, image.samples[..., -1]]).astype(dtype), notes
    top = np.iinfo(dtype).max
    values = np.rint(top * (np.dstack([colour, image.opacity]) if image.has_alpha else colour))
    if clipped := np.count_nonzero((values < 0) | (values > top)):
        notes.append(f"{clipped} samples outside black to white were clipped")
    return np.clip(values, 0, top).astype(dtype).reshape(image.samples.shape), notes


def _encode(kind: str, samples: np.ndarray, image: Image) -> bytes:
    stream = io.BytesIO()
    if kind == "PNG":
        content, chunks = bytes(imagecodecs.png_encode(samples)), image.colour_chunks
        if image.profile:
            # A name, its terminator and the compression method come before the profile.
            body = b"iCCP" + b"ICC profile\0\0" + zlib.compress(image.profile)
            chunks = (len(body) - 4).to_bytes(4) + body + zlib.crc32(body).to_bytes(4) + chunks
        return content[:PNG_HEADER_END] + chunks + content[PNG_HEADER_END:]
    if kind == "NPY":
        np.save(stream, samples)
    elif kind == "TIFF":
        tifffile.imwrite(
            stream,
            samples,
            photometric="rgb" if samples.shape[2:] >= (3,) else "minisblack",
            planarconfig="contig" if samples.ndim == 3 else None,
            extrasamples=[image.extra] if image.has_alpha else None,
            iccprofile=image.profile,
        )
    else:
        PIL.Image.fromarray(samples).save(stream, kind, icc_profile=image.profile, quality=95, subsampling=0)
    return stream.getvalue()
