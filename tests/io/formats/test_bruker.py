import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from nora import NoraError, NoraWarning, open_movie

pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")

STATE = """<PVStateShard><PVStateValue key="framePeriod" value="0.05" />
<PVStateValue key="micronsPerPixel"><IndexedValue index="XAxis" value="1.2" /></PVStateValue>
</PVStateShard>"""
OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2013-06">{}</OME>'


def name(cycle, channel, number):
    return f"TSeries-001_Cycle{cycle + 1:05}_Ch{channel + 1}_{number + 1:06}.ome.tif"


def write_folder(folder, stack, *, both_ways=False):
    """Write `(t, z, c, y, x)` as Prairie View 5 does, with an OME header that names all files."""
    frames, planes, channels, height, width = stack.shape
    cycles, runs, files = {}, "", {}
    for t, step in np.ndindex(frames, planes):
        z = planes - 1 - step if both_ways and t % 2 else step
        cycle, number = (t, step) if planes > 1 else (0, t)
        entry = f'<Frame absoluteTime="{(t * planes + step) * 0.05}">'
        for c in range(channels):
            file = name(cycle, c, number)
            files[file] = stack[t, z, c]
            entry += f'<File channel="{c + 1}" channelName="Ch{c + 1}" filename="{file}" />'
            runs += f'<TiffData FirstT="{t}" FirstZ="{z}" FirstC="{c}" IFD="0" PlaneCount="1">'
            runs += f'<UUID FileName="{file}">{file}</UUID></TiffData>'
        entry += (
            '<PVStateShard><PVStateValue key="positionCurrent"><SubindexedValues index="ZAxis">'
        )
        entry += f'<SubindexedValue value="{z * 20}" /></SubindexedValues></PVStateValue>'
        cycles[cycle] = cycles.get(cycle, "") + entry + "</PVStateShard></Frame>\n"
    kind = "TSeries ZSeries Element" if planes > 1 else "TSeries Timed Element"
    start = f'<Sequence type="{kind}" bidirectionalZ="{both_ways}">'
    body = "".join(f"{start}{entries}</Sequence>" for entries in cycles.values())
    (folder / "TSeries-001.xml").write_text(f"<PVScan>{STATE}{body}</PVScan>", encoding="utf-8")
    sizes = f'SizeT="{frames}" SizeZ="{planes}" SizeC="{channels}" SizeY="{height}" SizeX="{width}"'
    header = f'<Image><Pixels DimensionOrder="XYZCT" {sizes}>{runs}</Pixels></Image>'
    for file, image in files.items():
        tifffile.imwrite(folder / file, image, description=OME.format(header), metadata=None)
        header = f'<BinaryOnly MetadataFile="{name(0, 0, 0)}" />'


@pytest.mark.parametrize("entry", ["", name(0, 0, 0), "*.tif"])
@pytest.mark.parametrize("has_xml", [True, False])
def test_two_channels_are_neither_mixed_nor_doubled(tmp_path, pixels, entry, has_xml):
    stack = pixels(5, 1, 2, 6, 8)
    write_folder(tmp_path, stack)
    if not has_xml:
        (tmp_path / "TSeries-001.xml").unlink()
    with pytest.raises(NoraError, match="holds 2 channels"):
        open_movie(tmp_path / entry)
    for channel in (0, 1):
        assert_array_equal(open_movie(tmp_path / entry, channel=channel), stack[:, 0, channel])


def test_a_glob_of_one_channel_gives_that_channel(tmp_path, pixels):
    stack = pixels(5, 1, 2, 6, 8)
    write_folder(tmp_path, stack)
    assert_array_equal(open_movie(tmp_path / "*Ch2*.tif"), stack[:, 0, 1])


@pytest.mark.parametrize("both_ways", [False, True])
def test_volumes(tmp_path, pixels, both_ways):
    stack = pixels(5, 3, 2, 6, 8)
    write_folder(tmp_path, stack, both_ways=both_ways)
    movie = open_movie(tmp_path, plane=0, channel=1)
    assert_array_equal(movie, stack[:, 0, 1])
    assert (movie.frame_rate_hz, movie.pixel_size_um) == pytest.approx((20 / 3, 1.2))
    with pytest.raises(NoraError, match="mix its planes"):
        open_movie(tmp_path / "*Ch2*.tif")


def test_missing_files_are_dropped_only_at_the_end(tmp_path, pixels):
    stack = pixels(5, 1, 2, 6, 8)
    write_folder(tmp_path, stack)
    (tmp_path / name(0, 1, 4)).unlink()
    with pytest.warns(NoraWarning, match="lists 5 frames, but 4 are whole"):
        assert_array_equal(open_movie(tmp_path, channel=0), stack[:4, 0, 0])
    (tmp_path / name(0, 1, 2)).unlink()
    with pytest.raises(NoraError, match="frame 2 that are missing"):
        open_movie(tmp_path, channel=0)


def test_a_cut_off_xml_gives_the_frames_that_it_lists(tmp_path, pixels, cut):
    stack = pixels(5, 1, 1, 6, 8)
    write_folder(tmp_path, stack)
    cut(tmp_path / "TSeries-001.xml", -60)
    with pytest.warns(NoraWarning, match="cut off|1 TIFFs") as caught:
        assert_array_equal(open_movie(tmp_path), stack[:4, 0, 0])
    assert len(caught) == 2


def test_raw_data_that_was_never_ripped_is_named(tmp_path, pixels):
    write_folder(tmp_path, pixels(1, 1, 1, 6, 8))
    (tmp_path / name(0, 0, 0)).rename(tmp_path / "CYCLE_000001_RAWDATA_000025")
    with pytest.raises(NoraError, match="ripping utility"):
        open_movie(tmp_path)


def test_multi_page_files(tmp_path, pixels):
    movie = pixels(5, 6, 8)
    tifffile.imwrite(tmp_path / name(0, 0, 0), movie, ome=False)
    frames = "".join(
        f'<Frame><File channel="1" page="{page + 1}" filename="{name(0, 0, 0)}" /></Frame>'
        for page in range(5)
    )
    xml = f"<PVScan>{STATE}<Sequence>{frames}</Sequence></PVScan>"
    (tmp_path / "TSeries-001.xml").write_text(xml, encoding="utf-8")
    assert_array_equal(open_movie(tmp_path), movie)
    assert open_movie(tmp_path).frame_rate_hz == 20


def write_cycles(folder, stack, places, *, one_header=True):
    """Write `(cycle, t, z, c, y, x)` with no XML, and an OME image for each cycle."""
    cycles, frames, planes, channels, height, width = stack.shape
    sizes = f'SizeT="{frames}" SizeZ="{planes}" SizeC="{channels}" SizeY="{height}" SizeX="{width}"'
    images = []
    for cycle, (x, direction) in enumerate(places):
        body = "".join(
            f'<TiffData FirstT="{t}" FirstZ="{z}" FirstC="{c}" IFD="0" PlaneCount="1">'
            f'<UUID FileName="{name(cycle, c, t + z)}">{cycle}</UUID></TiffData>'
            f'<Plane TheT="{t}" TheZ="{z}" PositionX="{x}" PositionZ="{direction * (z - 1) * 20}"/>'
            for t, z, c in np.ndindex(frames, planes, channels)
        )
        images.append(f'<Image><Pixels DimensionOrder="XYZCT" {sizes}>{body}</Pixels></Image>')
    for cycle, t, z, c in np.ndindex(cycles, frames, planes, channels):
        file, holder = name(cycle, c, t + z), name(0 if one_header else cycle, 0, 0)
        header = "".join(images) if one_header else images[cycle]
        header = header if file == holder else f'<BinaryOnly MetadataFile="{holder}" />'
        image = stack[cycle, t, z, c]
        tifffile.imwrite(folder / file, image, description=OME.format(header), metadata=None)


@pytest.mark.parametrize("one_header", [True, False])
def test_cycles_at_one_position_are_one_recording_without_the_xml(tmp_path, pixels, one_header):
    stack = pixels(3, 2, 1, 2, 6, 8)
    write_cycles(tmp_path, stack, [(0, 1), (0.3, 1), (0, 1)], one_header=one_header)
    whole = stack[:, :, 0, 1].reshape(6, 6, 8)
    for entry in ("", "*.tif", name(0, 0, 0)):
        assert_array_equal(open_movie(tmp_path / entry, channel=1), whole)
    assert_array_equal(open_movie(tmp_path / "*Ch2*.tif"), whole)
    assert_array_equal(open_movie(tmp_path, channel=1, dataset="1"), whole[2:4])
    for file in tmp_path.glob("*Cycle00002_Ch?_000002*"):
        file.unlink()
    with pytest.raises(NoraError, match="lacks files"), pytest.warns(NoraWarning):
        open_movie(tmp_path, channel=1)


def test_cycles_that_are_volumes_without_the_xml(tmp_path, pixels):
    stack = pixels(2, 1, 3, 1, 6, 8)
    write_cycles(tmp_path, stack, [(0, 1), (0, -1)])
    assert_array_equal(open_movie(tmp_path, plane=0), stack[[0, 1], 0, [0, 2], 0])


def shard(**axes):
    values = "".join(
        f'<SubindexedValues index="{axis}Axis"><SubindexedValue subindex="0" value="{value}" />'
        "</SubindexedValues>"
        for axis, value in axes.items()
    )
    return (
        f'<PVStateShard><PVStateValue key="positionCurrent">{values}</PVStateValue></PVStateShard>'
    )


@pytest.mark.parametrize("has_xml", [True, False])
def test_stage_positions_are_never_joined(tmp_path, pixels, has_xml):
    stack, places = pixels(4, 1, 1, 1, 6, 8), [0, 400, 0, 400]
    write_cycles(tmp_path, stack, [(x, 1) for x in places])
    if has_xml:
        body = "".join(
            f'<Sequence>{shard(X=x) if x else ""}<Frame><File filename="{name(cycle, 0, 0)}" />'
            "</Frame></Sequence>"
            for cycle, x in enumerate(places)
        )
        (tmp_path / "TSeries-001.xml").write_text(f"<PVScan>{shard(X=0)}{body}</PVScan>")
    with pytest.raises(NoraError, match=r"--dataset from position0 .*, position1 \(at 400"):
        open_movie(tmp_path)
    assert_array_equal(open_movie(tmp_path, dataset="position1"), stack[1::2, 0, 0, 0])


def test_a_frame_inherits_from_its_sequence_and_then_the_scan_but_not_its_neighbour(
    tmp_path, pixels
):
    stack = pixels(2, 1, 2, 1, 6, 8)
    write_cycles(tmp_path, stack, [(0, 1)] * 2)
    faster = '<PVStateShard><PVStateValue key="framePeriod" value="0.025" /></PVStateShard>'
    body = ""
    for cycle, (own, depths) in enumerate([(faster, [0, None]), (shard(Z=0), [20, None])]):
        frames = "".join(
            f'<Frame><File filename="{name(cycle, 0, z)}" />'
            f"{'' if depth is None else shard(Z=depth)}</Frame>"
            for z, depth in enumerate(depths)
        )
        body += f'<Sequence type="TSeries ZSeries" bidirectionalZ="True">{own}{frames}</Sequence>'
    (tmp_path / "TSeries-001.xml").write_text(f"<PVScan>{STATE}{shard(Z=20)}{body}</PVScan>")
    movie = open_movie(tmp_path, plane=0)
    assert_array_equal(movie, stack[[0, 1], 0, [0, 1], 0])
    assert movie.frame_rate_hz == 20
