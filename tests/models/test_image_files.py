"""Unusual image files keep their content, or the user is told what was lost."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageCms
import PIL.ImageOps
import pytest
import tifffile

from models import deblur
from models.common.command import UsageError
from models.common.image_files import Image, read_image, write_image
from tests.models.test_image_commands import in_empty_folder, noise  # noqa: F401

PROFILE = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()


def copy(source, target):
    """Through the same steps as a model that changes nothing."""
    image = read_image(Path(source))
    write_image(Path(target), image.with_channels(image.channels))


def levels(bits):
    return np.linspace(0, 2**bits - 1, 35).round().astype(int).reshape(5, 7)


def packed_rows(values, bits):
    digits = values[..., None] >> np.arange(bits)[::-1] & 1
    return np.packbits(digits.reshape(len(values), -1), axis=1)


def write_packed_tiff(name, values, bits, photometric):
    data = packed_rows(values, bits).tobytes()
    tags = {256: values.shape[1], 257: len(values), 258: bits, 262: photometric, 273: 98, 278: 99, 279: len(data)}
    entries = b"".join(struct.pack("<HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    Path(name).write_bytes(b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4) + data)


def write_grey_png(name, values, bits, **chunks):
    rows = np.insert(packed_rows(values, bits), 0, 0, axis=1)
    header = struct.pack(">IIBBBBB", *values.shape[::-1], bits, 0, 0, 0, 0)
    bodies = [k.encode() + v for k, v in {"IHDR": header, **chunks, "IDAT": zlib.compress(rows), "IEND": b""}.items()]
    framed = (struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body)) for body in bodies)
    Path(name).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


@pytest.mark.parametrize("output", ["b.tif", "b.png"])
@pytest.mark.parametrize("white_is_zero", [False, True])
@pytest.mark.parametrize("bits", [1, 2, 4, 6, 8, 10, 12, 14])
def test_a_tiff_of_any_depth_keeps_its_brightness(bits, white_is_zero, output, capsys):
    values = levels(bits) // (4 if bits > 8 else 1)
    write_packed_tiff("a.tif", values, bits, photometric=int(not white_is_zero))
    copy("a.tif", output)
    saved, brightness = imagecodecs.imread(output), values / (2**bits - 1)
    assert saved.dtype == (np.uint8 if bits <= 8 else np.uint16)
    top = np.iinfo(saved.dtype).max
    np.testing.assert_allclose(saved, top * (1 - brightness if white_is_zero else brightness), atol=0.5001)
    assert ("bit" in capsys.readouterr().out) == (bits != 8)


def test_twelve_bit_counts_are_read_as_they_are():
    write_packed_tiff("a.tif", levels(12), 12, photometric=1)
    image = read_image(Path("a.tif"))
    np.testing.assert_allclose(image.white * image.channels[0], levels(12))
    assert image.with_channels(2 * image.channels).samples.max() == 4095


def test_sixteen_bits_with_white_at_zero_keep_their_alpha_and_orientation():
    samples = noise((5, 7, 2), np.uint16)
    options = {"extrasamples": ["unassalpha"], "planarconfig": "contig", "extratags": [(274, "H", 1, 6)]}
    tifffile.imwrite("a.tif", samples, photometric="miniswhite", **options)
    expected = np.rot90(np.dstack([65535 - samples[..., 0], samples[..., 1]]), -1)
    np.testing.assert_array_equal(read_image(Path("a.tif")).samples, expected)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_a_grey_png_keeps_its_brightness_and_its_transparent_level(bits):
    values, top = levels(bits), 2**bits - 1
    write_grey_png("a.png", values, bits, tRNS=struct.pack(">H", top))
    image = read_image(Path("a.png"))
    np.testing.assert_allclose(image.channels[0], values / top)
    np.testing.assert_array_equal(image.opacity[..., 0], values != top)


@pytest.mark.parametrize(("dtype", "factor"), [(np.uint16, 1), (np.uint8, 257), (np.uint8, 256), (np.uint8, 1)])
def test_a_tiff_palette_keeps_its_depth_and_profile(dtype, factor):
    colours, indices = noise((3, 256), dtype), noise((5, 7))
    tifffile.imwrite("a.tif", indices, colormap=colours * np.uint16(factor), iccprofile=PROFILE)
    image = read_image(Path("a.tif"))
    np.testing.assert_array_equal(image.samples, colours.T[indices], strict=True)
    assert image.profile == PROFILE


@pytest.mark.parametrize("mode", ["P", "1", "CMYK", "YCbCr"])
@pytest.mark.parametrize("orientation", [2, 6, 7])
def test_orientation_is_applied_once_in_every_colour_model(mode, orientation):
    picture = PIL.Image.fromarray(noise((5, 7, 3))).convert(mode)
    compression = "tiff_lzw" if mode == "YCbCr" else None
    picture.save("plain.tif", compression=compression)
    picture.save("a.tif", tiffinfo={274: orientation}, compression=compression)
    plain = read_image(Path("plain.tif")).samples
    expected = {2: plain[:, ::-1], 6: np.rot90(plain, -1), 7: np.rot90(plain, -1)[::-1]}[orientation]
    np.testing.assert_array_equal(read_image(Path("a.tif")).samples, expected)
    np.testing.assert_allclose(plain, picture.convert("L" if mode == "1" else "RGB"), atol=3)


def write_premultiplied(name, colour, opacity, dtype):
    top = 1 if dtype == np.float32 else np.iinfo(dtype).max
    values = top * np.dstack([colour * opacity, opacity])
    samples = (values if top == 1 else np.rint(values)).astype(dtype)
    tifffile.imwrite(name, samples, photometric="rgb", extrasamples=["assocalpha"])
    return samples


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_premultiplied_alpha_is_kept_or_divided_out(dtype, capsys):
    colour, opacity = noise((5, 7, 3), float), np.linspace(0, 1, 35).reshape(5, 7, 1)
    samples = write_premultiplied("a.tif", colour, opacity, dtype)
    copy("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.pages.first.extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,)
        np.testing.assert_array_equal(tiff.asarray(), samples, strict=True)
    for name, read in (("b.png", imagecodecs.imread), ("b.npy", np.load)):
        copy("a.tif", name)
        saved = read(name)
        straight = saved / (1 if saved.dtype.kind == "f" else np.iinfo(saved.dtype).max)
        np.testing.assert_allclose(straight[..., :3] * straight[..., 3:], colour * opacity, atol=1 / 255)
        assert "straight alpha" in capsys.readouterr().out


def test_the_edge_of_premultiplied_alpha_is_not_sharpened_into_the_colour():
    opacity = np.where(np.arange(12) < 6, 1.0, 0.4)[:, None] * np.ones((12, 12, 1))
    samples = write_premultiplied("a.tif", np.array([0.2, 0.4, 0.6]), opacity, np.uint16)
    deblur.main(["--input", "a.tif", "--output", "b.tif"])
    np.testing.assert_allclose(tifffile.imread("b.tif"), samples, atol=20)


def test_an_extra_channel_does_not_become_alpha():
    tifffile.imwrite("a.tif", noise((5, 7, 4)), photometric="rgb", extrasamples=["unspecified"])
    copy("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.pages.first.extrasamples == (tifffile.EXTRASAMPLE.UNSPECIFIED,)
    with pytest.raises(UsageError, match="extra channel"):
        copy("a.tif", "b.png")


def test_a_faint_alpha_stays_faint_in_another_sample_type():
    write_image(Path("a.png"), Image(np.full((5, 7, 2), (0.5, 0.2))))
    np.testing.assert_array_equal(imagecodecs.imread("a.png")[..., 1], 13107)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("name", ["c.png", "c.tif", "c.jpg"])
def test_the_colour_profile_is_kept(dtype, name):
    tifffile.imwrite("a.tif", noise((5, 7, 3), dtype), iccprofile=PROFILE)
    copy("a.tif", "b.png")
    copy("b.png", name)
    with PIL.Image.open(name) as opened:
        assert opened.info["icc_profile"] == PROFILE


@pytest.mark.parametrize("bits", [8, 16])
def test_the_gamma_of_a_png_is_kept(bits):
    write_grey_png("a.png", levels(bits), bits, gAMA=struct.pack(">I", 100_000))
    copy("a.png", "b.png")
    with PIL.Image.open("b.png") as opened:
        assert opened.info["gamma"] == 1
        np.testing.assert_array_equal(opened, levels(bits))


def frames():
    return [PIL.Image.fromarray(plane) for plane in noise((3, 8, 8, 3))]


@pytest.mark.parametrize(
    ("make", "source", "target", "note"),
    [
        (lambda a: frames()[0].convert("CMYK").save(a), "a.jpg", "b.jpg", "CMYK becomes RGB"),
        (lambda a: frames()[0].convert("CMYK").save(a), "a.tif", "b.tif", "CMYK becomes RGB"),
        (lambda a: frames()[0].save(a, "MPO", save_all=True, append_images=frames()), "a.jpg", "b.jpg", "first of"),
        (lambda a: frames()[0].save(a, icc_profile=PROFILE), "a.png", "b.npy", "colour profile"),
        (lambda a: write_grey_png(a, levels(8), 8, gAMA=struct.pack(">I", 100_000)), "a.png", "b.tif", "gamma"),
        (lambda a: np.save(a, [[-0.5, 1.0]]), "a.npy", "b.png", "1 samples outside"),
        (
            lambda a: tifffile.imwrite(a, noise((5, 7, 3)), photometric="minisblack", planarconfig="contig"),
            "a.tif",
            "b.tif",
            "taken as RGB",
        ),
    ],
)
def test_a_loss_is_announced(make, source, target, note, capsys):
    make(source)
    copy(source, target)
    assert note in capsys.readouterr().out


@pytest.mark.parametrize("name", ["a.png", "a.gif", "a.webp", "a.tif"])
def test_an_animation_or_a_stack_is_refused(name):
    frames()[0].save(name, save_all=True, append_images=frames()[1:])
    with pytest.raises(UsageError, match="save one of them alone"):
        read_image(Path(name))


@pytest.mark.parametrize(
    "pages",
    [
        [((8, 8), {}), ((8, 8), {})],
        [((8, 8), {}), ((5, 6), {})],
        [((8, 8), {"metadata": None}), ((4, 4), {"metadata": None})],
        [((8, 8), {"subifds": 1}), ((8, 8), {})],
        [((5, 8, 8), {"truncate": True})],
        [((5, 16, 2), {"volumetric": True, "photometric": "minisblack"})],
    ],
)
def test_a_tiff_of_several_images_is_refused_however_they_are_stored(pages):
    with tifffile.TiffWriter("a.tif") as tiff:
        for shape, options in pages:
            tiff.write(noise(shape), **options)
    with pytest.raises(UsageError, match="stack of images"):
        read_image(Path("a.tif"))


@pytest.mark.parametrize("order", [1, -1])
def test_a_thumbnail_is_not_taken_for_the_image(order):
    with tifffile.TiffWriter("a.tif") as tiff:
        for side, reduced in [(8, 0), (4, 1)][::order]:
            tiff.write(noise((side, side)), subfiletype=reduced)
    np.testing.assert_array_equal(read_image(Path("a.tif")).samples, noise((8, 8)))


@pytest.mark.parametrize(
    ("suffix", "kind", "saved"),
    [
        *((suffix, "JPEG", suffix) for suffix in (".jfif", ".JPE", ".jif")),
        *((f".{kind.lower()}", kind, ".png") for kind in ("GIF", "WEBP", "BMP")),
        (".001", "TIFF", ".png"),
    ],
)
def test_an_input_of_any_name_is_restored(suffix, kind, saved):
    PIL.Image.new("RGB", (6, 4), (90, 90, 90)).save(f"a{suffix}", kind)
    deblur.main(["--input", f"a{suffix}"])
    with PIL.Image.open(f"output/a_deblur{saved}") as opened:
        assert opened.format == ("JPEG" if kind == "JPEG" else "PNG")
        np.testing.assert_allclose(opened, np.full((4, 6, 3), 90), atol=1)
