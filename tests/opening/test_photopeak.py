"""The choice of window, on spectra by formula, and the scatter that the other windows give."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import daskrecon as dr
from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.files.nuclides import nuclides_in
from daskrecon.opening.energy_windows import choose_window
from tests.files import writers as w

# keV, and the photons that a NaI camera detects there for each decay.
EMISSIONS = {
    "Tc-99m": {140.5: 0.8},
    "I-123": {159: 0.7, 529: 0.3},
    "I-131": {284: 0.03, 364: 0.25, 637: 0.1},
    "In-111": {171: 0.7, 245: 0.45},
    "Lu-177": {113: 0.06, 208: 0.065},
    "Ga-67": {93: 0.4, 185: 0.15, 300: 0.06},
    "Tl-201": {70: 0.73, 81: 0.2, 167: 0.08},
}
# The nuclides, and the windows with the right one first.
PROTOCOLS = [
    (["Tc-99m"], [(129.5, 150.5), (108.5, 129.5), (150.5, 171.5)]),
    (["Tc-99m"], [(126, 154), (100, 126)]),
    (["Tc-99m"], [(127, 153), (92, 125)]),
    (["Tc-99m"], [(126, 154), (120, 126), (154, 164)]),
    (["Tc-99m"], [(126, 154), (154, 168)]),
    (["Tc-99m"], [(133, 161), (100, 126)]),
    (["Tc-99m"], [(126, 154), (170, 200)]),
    (["I-123"], [(143, 175), (127, 143), (175, 195)]),
    (["I-123"], [(147, 171), (130, 147)]),
    (["I-131"], [(328, 400), (272, 328), (400, 470)]),
    (["In-111"], [(221, 269), (154, 188), (130, 154), (188, 221)]),
    (["Lu-177"], [(187, 229), (156, 187), (229, 260)]),
    (["Lu-177"], [(187, 229), (166, 187), (229, 250), (102, 124), (85, 102), (124, 141)]),
    (["Ga-67"], [(277, 323), (84, 102), (167, 203)]),
    (["Tl-201"], [(61, 82), (150, 184)]),
    (["Tl-201"], [(64, 78), (52, 64), (150, 184), (134, 150)]),
]


def detected(nuclides, low, high, scatter):
    """Gaussian peaks, each with a shelf of scatter that reaches down to 0.55 of its energy."""
    total = 0
    for energy, share in (line for each in nuclides for line in EMISSIONS[each].items()):
        sigma = 0.1 / 2.355 * np.sqrt(140 * energy)
        shelf = np.linspace(0.55, 0.98, 40)[:, None] * energy
        peak, below = (
            np.diff(ndtr(([low, high] - at) / sigma)) for at in (np.array(energy), shelf)
        )
        total += share * (peak.item() + scatter * below.mean())
    return total + 1e-5 * (high - low)


def chosen(windows, nuclides=(), **fields):
    """A window is (counts, range or None, name)."""
    made = [EnergyWindow(np.full((2, 1, 3), n), (r,) if r else (), name) for n, r, name in windows]
    reading = Reading("test", windows=made, nuclides=tuple(nuclides), **fields)
    choose_window(reading, None)
    (at,) = (at for at, each in enumerate(made) if each is reading.window)
    return at, " ".join(each.what for each in reading.conflicts)


@pytest.mark.parametrize(("nuclides", "ranges"), PROTOCOLS)
def test_every_protocol_with_and_without_names_and_nuclide(nuclides, ranges):
    rng = np.random.default_rng(0)
    for scatter, scale in (0.3, 1e-6), (1.2, 1e4):
        order = rng.permutation(len(ranges)).tolist()
        counts = [scale * detected(nuclides, *ranges[at], scatter) for at in order]
        for stated, name in (nuclides, ""), ((), ""), ((), nuclides[0]), (nuclides, "Scatter"):
            windows = [(n, ranges[at], name) for n, at in zip(counts, order, strict=True)]
            at, doubt = chosen(windows, stated)
            assert order[at] == 0, (scatter, stated, name)
            assert not (doubt and (stated or name))


@pytest.mark.parametrize(
    ("nuclides", "ranges", "other"),
    [
        (["Tc-99m", "I-123"], [(152, 175), (126, 148)], "Tc-99m's line"),
        (["Tc-99m", "Tl-201"], [(126, 154), (63, 79), (158, 176)], "Tl-201's line"),
        (["Tc-99m", "In-111"], [(221, 269), (130, 150), (158, 184)], "Tc-99m's line"),
    ],
)
def test_of_two_nuclides_the_higher_is_taken_with_a_warning(nuclides, ranges, other):
    windows = [(detected(nuclides, *each, 0.5), each, "") for each in ranges]
    at, doubt = chosen(windows, nuclides)
    assert at == 0
    assert other in doubt
    assert chosen(windows)[0] == 0


@pytest.mark.parametrize(
    ("windows", "nuclides", "peak", "doubt"),
    [
        ([(30, (100, 126), "W1"), (100, (126, 154), "upper")], (), 1, ""),
        ([(200, (100, 126), "W1"), (100, (126, 154), "Tc99m no scatter")], (), 1, ""),
        ([(900, (100, 126), ""), (100, (126, 154), "")], (), 1, ""),
        ([(30, None, "W1"), (100, None, "scatter corrected")], (), 1, "its name suggests"),
        ([(30, None, ""), (100, None, "")], ["Tc-99m"], 1, ""),
        ([(150, None, "SC"), (100, None, "EM")], (), 1, "no energies confirm"),
        ([(100, None, ""), (100, None, "")], (), 0, "nothing tells"),
        ([(30, (127, 143), ""), (100, (143, 175), "")], ["Tc-99m"], 1, "Tc-99m's line"),
        ([(100, (187, 229), ""), (30, (166, 187), "")], ["Tc-99m"], 0, "no energy window holds"),
        ([(100, (114, 126), "")], ["tc99m"], 0, "the photopeak's file"),
        ([(100, (126, 154), "")], ["tc99m"], 0, ""),
        ([(100, (50, 250), ""), (20, (270, 330), "")], ["Y-90"], 0, ""),
        ([(100, (126, 154), "peak"), (300, (50, 250), "all")], ["Tc-99m"], 0, ""),
    ],
)
def test_no_one_witness_decides_against_the_others_in_silence(windows, nuclides, peak, doubt):
    at, said = chosen(windows, nuclides)
    assert at == peak
    assert doubt in said if doubt else not said


RANGES = st.none() | st.tuples(st.integers(0, 400), st.integers(1, 90)).map(
    lambda pair: (pair[0], sum(pair))
)
NAMES = st.sampled_from(["", "SC", "upper", "Tc99m", "Lu177_SC"])


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 50, np.nan]), RANGES, NAMES), min_size=2, max_size=5),
    st.lists(st.sampled_from([*EMISSIONS, "Y-90", "?"]), max_size=2),
    st.sampled_from([None, "no data"]),
)
def test_any_windows_give_a_choice(windows, nuclides, missing):
    chosen(windows, nuclides, missing=missing)


def test_spellings():
    for name, spellings in {
        "Tc-99m": ["99mTc", "TC-99M", "^99m^Technetium", "Tc99m_SC", "Technetium Tc^99m^ MDP"],
        "Lu-177": ["Lu177", "177Lu-PSMA", "Lutetium 177"],
        "I-123": ["123I", "I123_EM", "^123^Iodine"],
    }.items():
        for spelling in spellings:
            assert [each.name for each in nuclides_in([spelling])] == [name], spelling
    assert not nuclides_in(["", "ROI 123", "Tc-999", "1231 I", "123 images", "Peak 140"])


def flat(path, windows, code=None, **elements):
    """A window is (low, high, counts in each bin)."""
    dataset = w.nm(arc=30, windows=[("", low, high, 1) for low, high, _ in windows])
    levels = np.repeat([each[2] for each in windows], 4 * w.ROWS * w.BINS)
    dataset.PixelData = levels.astype("<u2").tobytes()
    if code:
        drug = w.item(RadionuclideCodeSequence=[w.item(**code)])
        dataset.RadiopharmaceuticalInformationSequence = [drug]
    dataset.update(w.item(**elements))
    return w.save(dataset, path)


@pytest.mark.parametrize("code", [{"CodeValue": "C-163A8"}, {"CodeMeaning": "^99m^Technetium"}])
def test_dicom_states_the_nuclide(tmp_path, code):
    windows = (126, 150, 100), (150, 171, 60)
    assert dr.open_scan(flat(tmp_path / "a", windows, code)).counts.mean() == 100
    assert dr.open_scan(flat(tmp_path / "a", windows)).counts.mean() == 60


def scatter(path, **options):
    return float(np.mean(dr.open_scan(path, **options).layer("background")))


@pytest.mark.parametrize("width", [4, 12, 20, 60])
def test_the_dual_window_estimate_follows_the_widths(tmp_path, width):
    # 10 counts for each keV below the peak, falling evenly to none across its 28 keV.
    path = flat(tmp_path / "a", [(126, 154, 900), (126 - width, 126, 10 * width)])
    assert scatter(path, scatter="dew") == pytest.approx(140)
    assert scatter(path, scatter="dew", scatter_factor=0.5) == pytest.approx(5 * width)


def test_the_classic_windows_and_bare_arrays_keep_one_half(tmp_path):
    assert scatter(flat(tmp_path / "a", [(127, 153, 900), (92, 125, 300)]), scatter="dew") == 150
    counts = np.ones((4, 2, 8))
    options = {"angles": "0:180", "scatter": "dew", "lower_window": 120 * counts}
    assert scatter(counts, **options) == pytest.approx(60)
    assert scatter(counts, window_widths="28,12", **options) == pytest.approx(140)
    with pytest.raises(dr.InputError, match="either --scatter-factor or"):
        scatter(counts, window_widths="28,12", scatter_factor=1, **options)


def test_a_side_file_gives_its_scatter_window_and_not_its_photopeak(tmp_path):
    path = flat(tmp_path / "a", [(126, 154, 900), (114, 126, 120), (154, 160, 12)])
    assert scatter(path, scatter="tew", lower_window=path, upper_window=path) == pytest.approx(168)
    with pytest.raises(dr.InputError, match="the one that is reconstructed"):
        scatter(path, scatter="dew", lower_window=1)


def test_a_named_window_on_both_sides_counts_for_both(tmp_path):
    dataset = w.nm(arc=30, windows=(w.PEAK, ("SC", 121, 126, 0.5)))
    ranges = dataset.EnergyWindowInformationSequence[1].EnergyWindowRangeSequence
    ranges.append(w.item(EnergyWindowLowerLimit=154, EnergyWindowUpperLimit=159))
    found = scatter(w.save(dataset, tmp_path / "a"), scatter="tew", lower_window=2, scatter_fwhm=0)
    assert found == pytest.approx(dataset.pixel_array[4:].mean() / 10 * 28)


@pytest.mark.parametrize(
    ("windows", "nuclide", "options", "message"),
    [
        ([(126, 154, 900), (154, 160, 9)], "", {"lower_window": 2}, "lies above"),
        ([(126, 154, 900), (60, 70, 90)], "", {"lower_window": 2}, "do not adjoin"),
        ([(102, 124, 900), (90, 102, 90)], "Lu-177", {}, "also emits above"),
        ([(150, 175, 900), (126, 150, 90)], "Tc-99m I-123", {"window": 1}, "holds Tc-99m's line"),
    ],
)
def test_windows_that_misstate_the_scatter_are_named(tmp_path, windows, nuclide, options, message):
    path = flat(tmp_path / "a", windows, {"CodeMeaning": nuclide})
    with pytest.warns(dr.DataWarning, match=message):
        scatter(path, scatter="dew", **options)
    scatter(path, scatter="dew", scatter_factor=0.4, **options)
