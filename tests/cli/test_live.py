import json
import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import nora
from nora.io.live.messages import Info, Picture, Values, encode_lines
from nora.io.live.publishing import Subscriber

zmq = pytest.importorskip("zmq")

PATIENCE_S = 300  # a first run compiles its kernels
EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "closed_loop.py"
# Appends the bytes up to each offset that it is told, and says when it has.
WRITER = """
import sys
source, target = open(sys.argv[1], "rb"), open(sys.argv[2], "wb", buffering=0)
for line in sys.stdin:
    target.write(source.read(int(line) - source.tell()))
    print(flush=True)
"""


@pytest.fixture(scope="module")
def rig(tissue, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    scan = nora.subsample(tissue.noisy, 4)
    lines = np.rint(scan.lines[:]).astype("<i2")
    scan = scan.replace(lines=lines, frame_rate_hz=30)
    nora.save_scan(scan, folder / "scan.h5")
    np.savetxt(folder / "rows.csv", scan.rows, "%d", ",")
    lines.tofile(folder / "whole.raw")
    cells = nora.find_cells(scan, tissue.masks)
    cells.save(folder / "cells.h5")
    live = nora.Live(cells)
    readings = [live.update(*frame) for frame in zip(lines, scan.rows, strict=True)]
    return SimpleNamespace(
        folder=folder,
        lines=lines,
        rows=scan.rows,
        traces=np.array([reading.traces for reading in readings]),
        events=np.array([reading.events for reading in readings]),
        options=["--cells", folder / "cells.h5", "--schedule", folder / "rows.csv"],
    )


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start():
    """Start Python processes, none of which outlives the test."""
    started = []

    def popen(*arguments):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, *map(str, arguments)]
        started.append(subprocess.Popen(command, text=True, bufsize=1, **pipes))
        return started[-1]

    yield popen
    for process in started:
        with process:
            process.kill()


def address_after(process, words):
    return next(line for line in process.stderr if line.startswith(words)).split()[-1]


def next_of(subscriber, kind):
    while not isinstance(message := subscriber.receive(PATIENCE_S), kind):
        assert message is not None
    return message


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def test_a_writer_that_stops_mid_frame_and_is_killed_and_then_a_kill_of_live(rig, start, tissue):
    live = start("-m", "nora", "live", "lines.raw", *rig.options, "-o", "t.csv", "--publish", 0)
    writer = start("-c", WRITER, rig.folder / "whole.raw", "lines.raw")
    address = address_after(live, "Publishing")
    assert address.startswith("tcp://127.0.0.1:")
    cell = int(tissue.spikes[:, :100].sum(axis=1).argmax())
    loop = start(EXAMPLE, address, cell)

    def write(frames):
        print(int(frames * rig.lines[0].nbytes), file=writer.stdin)
        writer.stdout.readline()

    with Subscriber(address) as subscriber:
        assert next_of(subscriber, Info).ids == list(range(9))
        assert loop.stdout.readline() == "Following 9 cells.\n"
        for frame in range(100):
            write(frame + 0.5)
            assert subscriber.receive(0.3 if frame == 50 else 0) is None
            write(frame + 1)
            values = next_of(subscriber, Values)
            assert (values.frame, values.late) == (frame, False)
            np.testing.assert_allclose(values.traces, rig.traces[frame], rtol=1e-5)
        write(100.5)
        writer.kill()
        assert subscriber.receive(1.0) is None
    assert live.poll() is None
    live.kill()
    live.wait()
    np.testing.assert_allclose(table("t.csv")[:, 2:], rig.traces[:100], rtol=1e-5)
    assert len(table("t.dff.csv")) == len(table("t.frames.csv")) == 100

    loop.kill()
    fired = [int(line.split()[1][:-1]) for line in loop.stdout]
    assert fired == np.flatnonzero(rig.events[:100, cell]).tolist() != []
    assert all(tissue.spikes[cell, frame - 2 : frame + 1].any() for frame in fired)


def test_cells_are_learned_from_a_socket_and_the_run_catches_up(rig, start, tissue, run_nora):
    options = "--schedule", rig.folder / "scan.h5", "--learn", 8, "-o", "t.csv", "--publish", 0
    live = start("-m", "nora", "live", "tcp://127.0.0.1:0", *options)
    inlet, outlet = address_after(live, "Listening"), address_after(live, "Publishing")
    with Subscriber(outlet, pictures=True) as subscriber:
        first = next_of(subscriber, Info)
        assert (first.height, first.width, first.ids) == (72, 72, [])
        replay = "replay", rig.folder / "scan.h5", "-o", inlet, "--frame-rate", 1000
        assert run_nora(*replay).status == 0
        assert next_of(subscriber, Picture).image.shape == (72, 72)
        info = next_of(subscriber, Info)
        heard = [message for message in subscriber if isinstance(message, Values)]
    assert live.wait(PATIENCE_S) == 0
    assert [values.frame for values in heard] == list(range(300))
    assert heard[0].late and not heard[-1].late
    said = live.stderr.read()
    assert "Behind the microscope at frame 0" in said and "Caught up" in said
    cells = nora.open_cells(info.cells_file)
    assert (cells.frames, cells.ids[cells.accepted].tolist()) == (240, info.ids)
    matches = np.corrcoef(tissue.traces, table("t.csv")[:, 2:].T)[:9, 9:].max(axis=1)
    assert np.median(matches) > 0.9


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl+C cannot be sent to one process")
def test_malformed_and_missing_frames_are_counted_until_ctrl_c(rig, start):
    options = *rig.options, "-o", "t.csv", "--publish", 0
    live = start("-m", "nora", "live", "tcp://127.0.0.1:0", *options)
    inlet, outlet = address_after(live, "Listening"), address_after(live, "Publishing")
    good = [encode_lines(number, rig.lines[number]) for number in (0, 1, 5, 6)]
    bad = [b"", b"hello" * 9, good[2][:-2], good[0], encode_lines(2, rig.lines[2, :3])]
    bad.append(encode_lines(2**60, rig.lines[2]))
    with (
        Subscriber(outlet) as subscriber,
        zmq.Context() as context,
        closing(context.socket(zmq.PUSH)) as socket,
    ):
        next_of(subscriber, Info)
        socket.connect(inlet)
        for message in (*good[:2], *bad, *good[2:]):
            socket.send(message)
        assert [next_of(subscriber, Values).frame for _ in good] == [0, 1, 5, 6]
        live.send_signal(signal.SIGINT)
        assert list(subscriber) == []
    assert live.wait(PATIENCE_S) == 0
    assert "3 never came; 6 malformed" in live.stderr.read()
    assert table("t.csv")[:, 0].tolist() == [0, 1, 5, 6]
    assert json.loads(Path("t.json").read_text())["frames"]["malformed"] == 6


def test_replay_keeps_the_rate_and_live_reads_what_it_wrote(rig, run_nora):
    began = time.monotonic()
    replay = "replay", rig.folder / "scan.h5", "-o", "lines.raw", "--frames", ":5", "--repeat", 2
    assert run_nora(*replay).status == 0
    assert time.monotonic() - began >= 9 / 30
    assert Path("lines.raw").read_bytes() == 2 * rig.lines[:5].tobytes()
    assert "already exists" in run_nora(*replay).err
    with Path("lines.raw").open("ab") as file:
        file.write(b"cut")
    ran = run_nora("live", "lines.raw", *rig.options, "-o", "t.csv", "--timeout", 0.05)
    assert "Traced 10 frames" in ran.err and "ends 3 bytes into a frame" in ran.err
    assert Path("t.csv").read_text().startswith("frame,time_s,cell_0,cell_1,")


def test_one_channel_of_one_field_is_followed(rig, run_nora):
    pages = np.zeros((20, 2, 3, *rig.lines.shape[1:]), "<f4")
    pages[:, 1, 2] = rig.lines[:20]
    pages.tofile("lines.raw")
    np.savetxt("rows.csv", np.stack([rig.rows[::-1], rig.rows], 1).reshape(600, -1), "%d", ",")
    options = "--fields 2 --field 1 --channels 3 --channel 2 --dtype float32 --frames 20 -o t.csv"
    command = "live", "lines.raw", *rig.options[:2], "--schedule", "rows.csv", *options.split()
    assert run_nora(*command).status == 0
    np.testing.assert_allclose(table("t.csv")[:, 2:], rig.traces[:20], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "give --publish or -o"),
        ("-o t.h5", "end t.h5 in .csv"),
        ("-o kept.csv", "kept.dff.csv already exists"),
        ("-o t.csv --width 64", "cells lie in a field of shape (72, 72)"),
        ("-o t.csv --learn 5", "--learn has no use with --cells"),
        ("-o t.csv --fields 2", "choose one with --field"),
        ("-o t.csv --publish traces", "is no address"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(rig, run_nora, options, cause):
    Path("kept.dff.csv").write_text("mine")
    ran = run_nora("live", rig.folder / "whole.raw", *rig.options, *options.split())
    assert ran.status == 2 and cause in ran.err
    assert [path.name for path in Path().iterdir()] == ["kept.dff.csv"]


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_replay_refuses_to_ruin_samples(rig, run_nora, scale):
    np.save("lines.npy", scale * rig.lines)
    ran = run_nora("replay", "lines.npy", "--frame-rate", 30, "-o", "lines.raw")
    assert ran.status == 2 and "--dtype float32" in ran.err
    assert not Path("lines.raw").exists()


def test_replay_clips_a_rare_sample_and_says_so(rig, run_nora):
    lines = rig.lines[:50].astype(np.int32)
    lines[45, 0, 0] = 40_000
    np.save("lines.npy", lines)
    ran = run_nora("replay", "lines.npy", "--frame-rate", 5000, "-o", "lines.raw")
    assert ran.status == 0 and "1 samples were clipped" in ran.err
    assert np.array_equal(np.fromfile("lines.raw", "<i2"), lines.clip(max=32_767).ravel())
