import json
from pathlib import Path

import numpy as np
import pytest

import nora
from nora.cli.app import main

MODEL = Path(__file__).parents[1] / "io" / "data" / "model_v1.nora"


@pytest.fixture(scope="module")
def whole():
    return nora.open_movie(MODEL)[:]


def export(source, output, *options):
    assert main(["export", str(source), "-o", str(output), *options]) == 0
    return nora.open_movie(output)


@pytest.mark.parametrize("by_way_of_tiff", [False, True])
def test_frames_crop_and_bins(whole, tmp_path, by_way_of_tiff):
    source = MODEL
    if by_way_of_tiff:
        np.testing.assert_allclose(export(MODEL, source := tmp_path / "all.tif")[:], whole, 1e-5)
    options = "--frames 100:160 --bin-frames 5 --crop 2:13,:8 --bin-pixels 2"
    part = export(source, tmp_path / "part.h5", *options.split())
    expected = whole[100:160, 2:12, :8].reshape(12, 5, 5, 2, 4, 2).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(part[:], expected, rtol=1e-5)
    assert (part.frame_rate_hz, part.pixel_size_um) == (6, 3)
    assert part.provenance["method"] == "Local"
    assert part.provenance["details"]["output_frames"] == [100, 160]


def test_some_frames_of_a_model_make_a_smaller_model(whole, tmp_path):
    export(MODEL, first := tmp_path / "a.nora", "--frames", "10:70", "--bin-frames", "2")
    part = export(first, tmp_path / "b.nora", "--frames", "5:", "--bin-frames", "5")
    np.testing.assert_allclose(part[:], whole[20:70].reshape(5, 10, 16, 20).mean(axis=1), rtol=1e-5)
    details = part.provenance["details"]
    assert (details["output_frames"], details["bin_frames"], part.frame_rate_hz) == (
        [20, 70],
        10,
        3,
    )
    assert first.stat().st_size < 0.7 * MODEL.stat().st_size


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("-o a.tif --crop 0:8", "is no crop"),
        ("-o a.tif --crop 0:17,:", "within 0:16,0:20"),
        ("-o a.tif --crop 5:5,:", "within 0:16,0:20"),
        ("-o a.tif --frames 0:9999", "within 0:260"),
        ("-o a.tif --bin-pixels 17", "bin of pixels"),
        ("-o a.tif --bin-frames 0", "frames in a bin"),
        ("-o a.nora --crop 0:8,:", "plain frames"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, capsys, options, said):
    monkeypatch.chdir(tmp_path)
    assert main(["export", str(MODEL), *options.split()]) == 2
    assert said in " ".join(capsys.readouterr().err.split())
    assert not list(tmp_path.iterdir())


def test_a_model_from_the_command_is_read_like_its_tiff(tmp_path, monkeypatch, capsys):
    def answer(command):
        assert main(command.split()) == 0
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    answer("simulate -o sim.h5 --size 48 --frames 150 --speedup 4")
    assert "will take about" in answer("reconstruct sim.h5 -o m.nora --batch-frames 100").err
    answer("export m.nora -o m.tif")
    assert json.loads(answer("info m.nora --json").out)["frames"] == 150
    scores = []
    for name in ("nora", "tif"):
        answer(f"traces m.{name} --profiles sim.h5 -o {name}.csv")
        scores.append(json.loads(answer(f"evaluate m.{name} --truth sim.h5 --json").out))
    assert scores[0]["reconstruction"] == pytest.approx(scores[1]["reconstruction"], abs=1e-4)
    traces = [Path(f"{name}.csv").read_text("utf-8").splitlines()[-1] for name in ("nora", "tif")]
    np.testing.assert_allclose(*(np.array(row.split(","), float) for row in traces), rtol=1e-4)
