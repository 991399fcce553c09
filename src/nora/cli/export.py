"""`nora export`."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from nora.cli.console import say, show_progress
from nora.cli.options import MovieOptions, SessionOptions, session_record


def run(
    movie: Path,
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o")],
    crop: str | None = None,
    bin_frames: int = 1,
    bin_pixels: int = 1,
    dtype: Literal["float32", "int16", "uint16"] = "float32",
    overwrite: bool = False,
    options: MovieOptions | None = None,
    session: SessionOptions = None,
) -> None:
    """Write any part of a movie in another format.

    Example: nora export movie.nora -o part.tif --frames 9000:12000 --dtype int16

    Example: nora export movie.nora -o overview.tif --bin-frames 20 --crop 0:256,128:384

    Args:
        movie: A .nora file from nora reconstruct, or any other movie.
        output: The movie to write. Its extension picks the format: tif, h5, npy, zarr or nwb; or
            nora, for some frames of a .nora file.
        crop: The rows and columns to keep, as TOP:BOTTOM,LEFT:RIGHT, counted from 0 and without
            BOTTOM and RIGHT. All by default.
        bin_frames: Average this many frames into one. A last, shorter bin averages what it has.
        bin_pixels: Average squares of this side into one pixel. Incomplete ones are left out.
        dtype: The output's type. Values are in the input's units; integers record any scale.
        overwrite: Replace the output if it exists.
    """
    from dataclasses import replace

    import numpy as np

    from nora.io.access.atomic import check_outputs
    from nora.io.files.model import MODEL_SUFFIX, is_model_file, open_model
    from nora.io.movies import check_movie_output, save_movie
    from nora.pipeline.excerpt import Excerpt
    from nora.pipeline.storage.folder import check_free_space

    options = options or MovieOptions()
    check_outputs([output], inputs=[movie], overwrite=overwrite)
    check_movie_output(output, dtype=dtype, overwrite=overwrite)
    whole = replace(options, frames=None).open(movie)
    excerpt = Excerpt.of(whole, options.frames, crop, bin_frames, bin_pixels)
    record = excerpt.provenance(getattr(whole, "provenance", {}), movie)
    if session is not None or not record.get("session"):
        record |= session_record(session, output)
    part = excerpt.cut(open_model(movie)[0] if is_model_file(movie) else whole)
    if output.suffix.lower() != MODEL_SUFFIX:
        size = len(part) * part.shape[1] * part.shape[2] * np.dtype(dtype).itemsize
        check_free_space(output.absolute().parent, size)
    with show_progress() as progress:
        save_movie(
            part, output, dtype=dtype, overwrite=overwrite, provenance=record, progress=progress
        )
    say("Wrote {}: {} frames of {} x {}.".format(output, *part.shape))
