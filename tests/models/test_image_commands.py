"""Users' own files: formats, orientation, and the errors."""

from pathlib import Path

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import tifffile

import mmops as mm
from models import blind_deblur, deblur, poisson_deconvolution
from models.common import blurs, figures
from models.common.image_files import Image, read_image, write_image
from models.common.pictures import picture, psnr


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Drawing takes longer than these solves, and is tested with the models.
    monkeypatch.setattr(figures, "save", lambda figure, path: None)


def noise(shape, dtype=np.uint8):
    top = 1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max
    return (top * np.random.default_rng(0).random(shape)).astype(dtype)


@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [
        *((suffix, dtype) for suffix in (".png", ".tif", ".npy") for dtype in (np.uint8, np.uint16)),
        (".tif", np.float32),
        (".npy", np.float64),
    ],
)
def test_lossless_formats_round_trip(suffix, dtype, channels):
    samples, path = noise((3, 4, *channels), dtype), Path("a" + suffix)
    write_image(path, Image(samples))
    image = read_image(path)
    np.testing.assert_array_equal(image.samples, samples, strict=True)
    np.testing.assert_array_equal(image.with_channels(image.channels).samples, samples, strict=True)


def test_compressed_planar_tiff():
    samples = noise((3, 5, 7), np.uint16)
    tifffile.imwrite("a.tif", samples, photometric="rgb", planarconfig="separate", compression="lzw", byteorder=">")
    np.testing.assert_array_equal(read_image(Path("a.tif")).samples, np.moveaxis(samples, 0, 2))


@pytest.mark.parametrize(("name", "options", "mode"), [("a.png", {"transparency": 0}, "RGBA"), ("a.tif", {}, "RGB")])
def test_a_palette_is_expanded(name, options, mode):
    PIL.Image.fromarray(noise((5, 7, 3))).quantize(8).save(name, **options)
    with PIL.Image.open(name) as opened:
        np.testing.assert_array_equal(read_image(Path(name)).samples, opened.convert(mode))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_orientation_is_applied(name, orientation):
    exif = PIL.Image.Exif()
    exif[274] = orientation
    PIL.Image.fromarray(noise((5, 7, 3))).save(name, exif=exif)
    with PIL.Image.open(name) as opened:
        np.testing.assert_array_equal(read_image(Path(name)).samples, PIL.ImageOps.exif_transpose(opened))


def test_a_format_without_the_depth_says_so(capsys):
    write_image(Path("a.jpg"), Image(np.full((8, 8), 200 * 257, np.uint16)))
    np.testing.assert_array_equal(read_image(Path("a.jpg")).samples, 200)
    assert "as uint8" in capsys.readouterr().out


def test_an_input_is_restored_in_its_own_depth_with_its_alpha():
    sharp = np.stack([picture(name, 40)[:, :32] for name in ("camera", "coins", "astronaut")], axis=2)
    blurred = np.stack([blurs.blur(sharp[..., c], blurs.gaussian(2.0)) for c in range(3)], axis=2)
    samples = np.dstack([np.rint(65535 * blurred).astype(np.uint16), noise((40, 32), np.uint16)])
    Path("in.png").write_bytes(imagecodecs.png_encode(samples))
    deblur.main(["--input", "in.png"])
    restored = imagecodecs.png_decode(Path("output/in_deblur.png").read_bytes())
    assert (restored.shape, restored.dtype) == (samples.shape, np.uint16)
    np.testing.assert_array_equal(restored[..., 3], samples[..., 3])
    assert psnr(restored[..., :3] / 65535, sharp) > psnr(blurred, sharp) + 2


@pytest.mark.parametrize("model", [deblur, poisson_deconvolution])
@pytest.mark.parametrize(("shape", "level"), [((1, 1), 90), ((1, 5), 0), ((3, 2), 255)])
def test_a_flat_image_smaller_than_the_kernel_stays_flat(model, shape, level):
    np.save("in.npy", np.full(shape, level, np.uint8))
    model.main(["--input", "in.npy", "--output", "out.npy", *["--background", "0"] * (model is not deblur)])
    np.testing.assert_array_equal(np.load("out.npy"), np.full(shape, level, np.uint8), strict=True)


def test_the_units_of_floats_do_not_matter():
    blurred = deblur.make_data(24).observed
    for name, scale in (("small", 1e-6), ("large", 1e4)):
        np.save(f"{name}.npy", scale * blurred)
        deblur.main(["--input", f"{name}.npy"])
    small, large = np.load("output/small_deblur.npy"), np.load("output/large_deblur.npy")
    np.testing.assert_allclose(1e6 * small, 1e-4 * large, atol=1e-3)


def test_blind_deblurring_keeps_colour():
    planes = [blurs.blur(picture("camera", 32), blurs.motion(5)) * gain for gain in (250, 150, 50)]
    PIL.Image.fromarray(np.dstack(planes).astype(np.uint8)).save("in.png")
    blind_deblur.main(["--input", "in.png", "--output", "out.tif", "--motion", "5", "--angle", "0", "--gamma", "1"])
    np.testing.assert_allclose(tifffile.imread("out.tif").mean(axis=(0, 1)), np.mean(planes, axis=(1, 2)), atol=2)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--input missing.png", "missing.png"),
        ("--input text.png", "text.png"),
        ("--input cut.png", "cut.png"),
        ("--input nan.npy", "nan.npy"),
        ("--input line.npy", "line.npy"),
        ("--input objects.npy", "objects.npy"),
        ("--input stack.tif", "stack.tif"),
        ("--input folder.png", "folder.png"),
        ("--input good.png --output good.png", "overwrite"),
        ("--input good.png --output link.png", "overwrite"),
        ("--input good.png --figure good.png", "overwrite"),
        ("--input good.png --output a.jpg", "a.jpg"),
        ("--output nowhere/a.png", "nowhere/a.png"),
        ("--output folder.png", "folder.png"),
        ("--output a.xyz", "a.xyz"),
        ("--figure a.xyz", "a.xyz"),
        ("--kernel zero.npy", "zero.npy"),
        ("--sigma 0", "--sigma"),
        ("--sigma 1e9", "--sigma"),
        ("--weight nan", "--weight"),
        ("--angle 30", "--motion"),
        ("--sigma 1 --motion 3", "--motion"),
    ],
)
def test_a_mistake_gets_one_line_before_any_solve(arguments, named, capsys, monkeypatch):
    PIL.Image.fromarray(noise((20, 20, 4))).save("good.png")
    original = Path("good.png").read_bytes()
    Path("link.png").hardlink_to("good.png")
    Path("text.png").write_text("not an image")
    Path("cut.png").write_bytes(original[:200])
    Path("folder.png").mkdir()
    tifffile.imwrite("stack.tif", noise((5, 6, 3)), photometric="minisblack")
    for name, array in {"nan": [[np.nan]], "line": [1.0, 2.0], "objects": [[None]], "zero": [[0.0]]}.items():
        np.save(f"{name}.npy", array)
    monkeypatch.setattr(mm.Problem, "solve", lambda *args, **options: pytest.fail("solved"))

    with pytest.raises(SystemExit) as stop:
        deblur.main(arguments.split())
    message = capsys.readouterr().err
    assert stop.value.code == 2
    assert named in message
    assert message.count("\n") == 1
    assert Path("good.png").read_bytes() == original


def test_the_weight_follows_the_noise_unless_it_is_given(capsys):
    truth, weights = picture("camera", 48), []
    for level in (0.003, 0.05):
        np.save(
            "a.npy", blurs.blur(truth, blurs.gaussian(1.0)) + np.random.default_rng(0).normal(0, level, truth.shape)
        )
        deblur.main(["--input", "a.npy", "--sigma", "1", "--output", "chosen.npy"])
        weights.append(float(capsys.readouterr().out.partition("Weight ")[2].partition(",")[0]))
    deblur.main(["--input", "a.npy", "--sigma", "1", "--output", "given.npy", "--weight", "6e-4"])
    assert "chosen from" not in capsys.readouterr().out
    assert weights[1] > 20 * weights[0]
    assert psnr(np.load("chosen.npy"), truth) > psnr(np.load("given.npy"), truth) + 3
