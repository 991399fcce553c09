import numpy as np
import pytest

from nora import NoraError
from nora.acquisition.optics import Beam, added_blur, beam_narrowing, without_bead


def fwhm(places, profile):
    return np.ptp(places[profile >= profile.max() / 2])


def test_the_narrowed_beam_focuses_to_the_wanted_length():
    beam = Beam(diameter_mm=16, focal_mm=12.5, wavelength_nm=920)
    radius_mm = 16 / beam_narrowing(3.35, beam.focus_um) / 2
    pupil_mm, focus_um = np.linspace(-10, 10, 400), np.linspace(-4, 4, 2001)
    phase = 2 * np.pi * np.outer(focus_um, pupil_mm) / (0.92 * 12.5)
    field = np.cos(phase) @ np.exp(-((pupil_mm / radius_mm) ** 2))
    assert fwhm(focus_um, field**4) == pytest.approx(3.35, rel=0.005)


def test_the_added_blur_turns_one_focus_into_the_other():
    places = np.linspace(-10, 10, 4001)
    round_focus, blur = (0.5 ** (2 * places / width) ** 2 for width in (2, added_blur(3.35, 2)))
    assert fwhm(places, np.convolve(round_focus, blur, "same")) == pytest.approx(3.35, rel=0.005)


def test_a_beads_size_is_taken_out():
    places = np.linspace(-4, 4, 4001)
    ball = np.maximum(0.25**2 - places**2, 0)
    measured = fwhm(places, np.convolve(0.5 ** (2 * places / 0.8) ** 2, ball, "same"))
    assert measured > 0.83
    assert without_bead(measured, 0.5) == pytest.approx(0.8, rel=0.01)


def test_a_focus_cannot_be_shortened():
    with pytest.raises(NoraError, match="already"):
        beam_narrowing(0.5, 0.8)
    with pytest.raises(NoraError, match="swapped"):
        added_blur(0.8, 3.35)
