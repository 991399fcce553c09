import io
import sys

from nora.cli.app import main


def test_a_windows_pipe_gets_escapes_for_what_its_code_page_lacks(tmp_path, monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    schedule = tmp_path / "ΔF-µ.csv"
    assert main(["plan", "--height", "64", "--speedup", "8", "-o", str(schedule)]) == 0
    assert "\\u0394F-µ.csv" in pipe.buffer.getvalue().decode("cp1252")
