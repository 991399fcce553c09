import pickle
from dataclasses import fields

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nora import NoraError, __version__
from nora.core.records.series import SERIES
from nora.io.cells import is_cells_file, read_cells, save_cells
from nora.io.profiles import as_profiles

UNKNOWN = dict.fromkeys(["shifts", "flagged", "frame_rate_hz", "pixel_size_um"])


@pytest.mark.parametrize("changes", [{}, {"cells": 0}, {"polarity": -1, "model": {}, **UNKNOWN}])
def test_every_field_comes_back(tmp_path, make_record, changes):
    record = make_record(**changes)
    save_cells(record, tmp_path / "cells.h5")
    opened = pickle.loads(pickle.dumps(read_cells(tmp_path / "cells.h5")))
    plain = {field.name for field in fields(record)} - {"profiles", "series", "provenance", "model"}
    for name in (*plain, *SERIES):
        assert_array_equal(getattr(opened, name), getattr(record, name), err_msg=name)
    assert_array_equal(opened.profiles.toarray(), record.profiles.toarray(), strict=True)
    assert opened.provenance == {**record.provenance, "nora_version": __version__}
    assert opened.model.keys() == record.model.keys()
    for name, values in record.model.items():
        assert_array_equal(opened.model[name], values, strict=True)


def test_a_file_is_replaced_only_when_asked_and_can_replace_itself(tmp_path, make_record):
    path, record = tmp_path / "cells.h5", make_record(provenance={"nora_version": "0.0.1"})
    save_cells(record, path)
    with pytest.raises(NoraError, match="already exists"):
        save_cells(record, path)
    save_cells(read_cells(path), path, overwrite=True)
    assert_array_equal(read_cells(path).series["raw"][1:2, 5:30], record.raw[1:2, 5:30])
    assert read_cells(path).provenance == {"nora_version": "0.0.1"}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 99), "upgrade"),
        (lambda file: file.pop("errors"), "errors is missing"),
        (lambda file: (file.pop("ids"), file.create_dataset("ids", data=[1])), "ids has the wrong"),
        (lambda file: file["profiles/indices"].write_direct(np.full(1, 240), 0, 0), "outside"),
        (lambda file: file.attrs.pop("format"), "not a cells file"),
    ],
)
def test_damage_is_named(tmp_path, make_record, damage, message):
    save_cells(make_record(), tmp_path / "cells.h5")
    assert is_cells_file(tmp_path / "cells.h5") and not is_cells_file(tmp_path)
    with h5py.File(tmp_path / "cells.h5", "r+") as file:
        damage(file)
    with pytest.raises(NoraError, match=message):
        read_cells(tmp_path / "cells.h5")


@pytest.mark.parametrize("note", ["short", "long" * 20_000], ids=["short", "long"])
def test_a_flipped_bit_in_a_scalar_or_an_attribute_is_refused(tmp_path, make_record, note):
    model = {"gain": np.array(2.71828), "noise/frames": np.array(987_654_321)}
    record = make_record(model=model, frame_rate_hz=29.97, provenance={"note": note})
    save_cells(record, path := tmp_path / "cells.h5")
    whole = path.read_bytes()
    for value in (*model.values(), np.float64(29.97), np.bytes_(note)):
        assert whole.count(value.tobytes()) == 1
        damaged = bytearray(whole)
        damaged[whole.index(value.tobytes()) + 1] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(NoraError, match=r"cells\.h5"):
            read_cells(path)


def test_as_given_cells_the_accepted_keep_their_order_and_ids(tmp_path, make_record):
    save_cells(record := make_record(), tmp_path / "cells.h5")
    for source in (record, tmp_path / "cells.h5"):
        profiles = as_profiles(source, (12, 20))
        assert profiles.ids.tolist() == [70_000, 0]
        assert_array_equal(profiles.weights.toarray(), record.profiles.toarray()[[0, 2]])
        assert_array_equal(profiles.reference, record.mean_image)
