"""Run Suite2p 1.x on a TIFF that NORA wrote.

Suite2p needs an environment of its own. docs/files.md gives the whole recipe.

Usage: python suite2p_run.py movie.tif results --frame-rate 30
"""

import argparse
from pathlib import Path

import suite2p

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("movie", type=Path)
parser.add_argument("results", type=Path, help="a new folder")
parser.add_argument("--frame-rate", type=float, required=True, help="in Hz")
parser.add_argument("--register", action="store_true", help="for a movie that still has motion")
given = parser.parse_args()

given.results.mkdir()
files = {
    "data_path": [str(given.movie.absolute().parent)],
    "file_list": [given.movie.name],
    "save_path0": str(given.results),
}
# tau is GCaMP6f's decay in seconds.
settings = suite2p.default_settings() | {"fs": given.frame_rate, "tau": 0.7, "torch_device": "cpu"}
settings["run"].update(do_registration=int(given.register), do_regmetrics=False)
# Scale 2 looks for cells about 12 pixels across.
settings["detection"]["sparsery_settings"]["spatial_scale"] = 2
suite2p.run_s2p(db=suite2p.default_db() | files, settings=settings)
