"""Nuclides, their half-lives, and the times in headers."""

import datetime

import numpy as np
import pytest
import radioactivedecay
from hypothesis import given
from hypothesis import strategies as st
from pydicom.sr._snomed_dict import mapping
from pydicom.sr.codedict import codes

import daskrecon as dr
from daskrecon.files.interfile.header import Header
from daskrecon.files.interfile.timing import read_timing
from daskrecon.files.nuclides import NUCLIDES, coded, nuclides_in
from tests.files import writers as w
from tests.files.lists import events, exam_of, write_petsird
from tests.scanners.cylinders import cylinder, write_stir
from tests.scanners.photons import picked

SCANNER = cylinder(detectors=48, bins=26, rings=4, size=18, max_ring_difference=0)
ROD = 100 * np.sqrt(np.clip(49 - (np.arange(26) - 13.0) ** 2, 0, None)) * np.ones((24, 4, 1))


def test_the_half_lives_are_those_of_icrp_107():
    for nuclide in NUCLIDES:
        # These have been measured anew since.
        allowed = 0.01 if nuclide.name in ("I-123", "Sm-153", "Tb-161", "Ac-225") else 0.002
        if nuclide.hours:
            theirs = radioactivedecay.Nuclide(nuclide.name).half_life("h")
            assert nuclide.hours == pytest.approx(theirs, rel=allowed), nuclide.name


def test_every_pet_nuclide_of_dicom_is_known_by_its_meaning_and_its_codes():
    for concept in [*codes.cid4020.concepts.values(), *codes.cid18.concepts.values()]:
        found = [each.name for each in nuclides_in([concept.meaning])]
        assert len(found) == 1 or (not found and concept not in codes.cid4020), concept.meaning
        for code in filter(None, [concept.value, mapping["SCT"].get(concept.value)]):
            assert coded(code) == (found[0] if found else None)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("68Ga-DOTATATE", ["Ga-68"]),
        ("[11C]PiB", ["C-11"]),
        ("Ge-68/Ga-68", ["Ge-68"]),
        ("52Mn", ["Mn-52"]),
        ("52mMn", ["Mn-52m"]),
        ("Tc99", ["Tc-99m"]),
        ("PSMA-11", []),
        ("In-113m", ["In-113m"]),
    ],
)
def test_names_are_found_in_a_tracers(text, names):
    assert [each.name for each in nuclides_in([text])] == names


def multi(folder, shares, starts, durations=(10, 10), **keys):
    lines = ["Multi :=", f"total number of data sets := {len(shares)}"]
    for at, (share, start, duration) in enumerate(zip(shares, starts, durations, strict=True), 1):
        own = {"image duration (sec)[1]": duration, "image relative start time (sec)[1]": start}
        path = write_stir(folder / f"f{at}.hs", SCANNER, ROD * share, **own | keys)
        lines.append(f"data set[{at}] := {path.name}")
    (folder / "dynamic.txt").write_text("\n".join([*lines, "End :=", ""]))
    return folder / "dynamic.txt"


def second_over_first(source, **options):
    image = dr.reconstruct(
        dr.open_scan(source, **options), dr.MLEM(iterations=1), check=False
    ).image
    return image[1].sum() / image[0].sum()


@pytest.mark.parametrize("name", ["C-11", "O-15", "Ga-68", "Rb-82", "Zr-89"])
@pytest.mark.parametrize("fully_3d", [False, True])
def test_unequal_frames_of_a_steady_source_are_level(tmp_path, name, fully_3d):
    life = radioactivedecay.Nuclide(name).half_life("s")
    starts, durations = np.array([0.1, 1.3]) * life, np.array([0.2, 0.9]) * life
    shares = 0.5 ** (starts / life) - 0.5 ** ((starts + durations) / life)
    path = multi(tmp_path, shares, starts, durations, **{"radionuclide name[1]": name})
    assert second_over_first(path, fully_3d=fully_3d) == pytest.approx(1, rel=1e-3)
    np.testing.assert_allclose(dr.open_scan(path).frame_times.T, [starts, durations])
    assert second_over_first(multi(tmp_path, shares, starts, durations)) < 0.5


def test_a_headers_own_half_life_holds_and_an_unknown_nuclide_is_warned_of(tmp_path):
    def ratio(name, life=None, **options):
        keys = {"radionuclide name[1]": name, "radionuclide halflife (sec)[1]": life}
        return second_over_first(multi(tmp_path, (1, 0.5), (0, 500), **keys), **options)

    assert ratio("Xx-12", 500) == pytest.approx(1, rel=1e-4)
    assert ratio("Xx-12", half_life=500) == pytest.approx(1, rel=1e-4)
    with pytest.warns(dr.DataWarning, match="'Xx-12' is unknown"):
        assert ratio("Xx-12", -1) == pytest.approx(0.5, rel=1e-4)
    with pytest.warns(dr.DataWarning, match="500 s is used, but that of its F-18"):
        assert ratio("F-18", 500) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (("sets := 2", "sets := 3"), "is 3, but it names 2"),
        (("f2.hs", "f9.hs"), "f9.hs is missing"),
        (("f2.hs", "dynamic.txt"), "header of one frame"),
        (("f2.hs", "other.hs"), "another shape"),
    ],
)
def test_a_multi_header_that_does_not_add_up_is_refused(tmp_path, changes, said):
    write_stir(tmp_path / "other.hs", SCANNER.replace(bins=20), ROD[..., :20])
    path = multi(tmp_path, (1, 1), (0, 10))
    path.write_text(path.read_text().replace(*changes))
    with pytest.raises(dr.InputError, match=said):
        dr.open_scan(path)


def test_a_petsird_lists_nuclide_is_known_by_its_code(tmp_path):
    columns = events()
    kept = np.random.default_rng(0).random(len(columns["time"])) < 0.5 ** (columns["time"] / 70.6)
    exam = exam_of(nuclide=("424875009", "Sauerstoff"))
    path = write_petsird(tmp_path / "a.petsird", picked(columns, kept), exam=exam)
    options = {"frame_durations": [5, 5], "randoms": "none"}
    corrected, raw = (second_over_first(path, **options, half_life=life) for life in (None, 1e9))
    assert corrected / raw == pytest.approx(2 ** (5 / 70.606), rel=1e-4)


def ends_of_beds(folder, *times):
    paths = [
        write_stir(
            folder / f"bed{at}.hs",
            SCANNER,
            ROD / 2**at,
            **{"start horizontal bed position (mm)": 24 * at, "image duration (sec)[1]": 60},
            **{"isotope name": "O-15"} | keys,
        )
        for at, keys in enumerate(times)
    ]
    image = dr.reconstruct(dr.open_scan(paths), dr.MLEM(iterations=2), check=False).image
    return image[-1].sum() / image[0].sum()


DATE, RELATIVE = "%study date (yyyy:mm:dd)", "image relative start time (sec)[1]"


@pytest.mark.parametrize(
    "times",
    [
        ({RELATIVE: 0}, {RELATIVE: 122.2}),
        ({"study time": "23:59:00"}, {"study time": "00:01:02.2"}),
        (
            {DATE: "2024:03:31", "%study time (hh:mm:ss GMT+01:00)": "01:59:00"},
            {DATE: "2024:03:31", "%study time (hh:mm:ss GMT+02:00)": "03:01:02.2"},
        ),
        (
            {"study date": "2024:03:01", "study time": "04:30:00.00+0530", RELATIVE: 0},
            {DATE: "2024:02:29", "%study time (hh:mm:ss GMT-05:00)": "18:02:00", RELATIVE: 2.2},
        ),
    ],
)
def test_decay_between_beds_follows_their_times_in_any_zone(tmp_path, times):
    assert ends_of_beds(tmp_path, *times) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("times", "said"),
    [
        ([{RELATIVE: 0}] * 2, "begin at one time"),
        ([{RELATIVE: 122 * at, "isotope name": "Xx-1"} for at in (0, 1)], "unknown"),
    ],
)
def test_beds_whose_decay_cannot_be_corrected_say_so(tmp_path, times, said):
    with pytest.warns(dr.DataWarning, match=said):
        assert ends_of_beds(tmp_path, *times) == pytest.approx(0.5, rel=1e-3)


@given(
    st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2090, 1, 1)), st.integers(-48, 56)
)
def test_a_time_in_any_zone_is_read_as_utc(tmp_path_factory, when, quarters):
    local = when.replace(
        microsecond=0, tzinfo=datetime.timezone(quarters * datetime.timedelta(minutes=15))
    )
    path = tmp_path_factory.getbasetemp() / "zone.hdr"
    key = f"%study time (hh:mm:ss GMT{local.isoformat()[-6:]})"
    path.write_text(f"!INTERFILE:=\n{DATE}:={local:%Y:%m:%d}\n{key}:={local:%H:%M:%S}\n")
    assert read_timing(Header(path)).start.replace(tzinfo=datetime.UTC) == local


def test_dicoms_zone_and_half_life_are_read(tmp_path):
    drug = w.item(RadionuclideHalfLife=100)
    paths = []
    for at, (time, zone) in enumerate([("100000", "+0100"), ("110140", "+0200")]):
        dataset = w.nm(origin=np.array([0, 0, -25.0 * at]), windows=[("", 126, 154, 0.5**at)])
        dataset.update(w.item(AcquisitionTime=time, TimezoneOffsetFromUTC=zone))
        dataset.RadiopharmaceuticalInformationSequence = [drug]
        paths.append(w.save(dataset, tmp_path / f"{at}.dcm"))
    image = dr.reconstruct(dr.open_scan(paths), dr.MLEM(iterations=2), check=False).image
    assert image[6].sum() / image[1].sum() == pytest.approx(1, rel=0.01)


def test_a_key_with_an_index_is_named_like_one_without(tmp_path):
    path = write_stir(tmp_path / "a.hs", SCANNER, ROD, **{"data compression[1]": "jpeg"})
    with pytest.raises(dr.InputError, match="should be none, but is 'jpeg'"):
        dr.open_scan(path)
    path = write_stir(tmp_path / "b.hs", SCANNER, ROD, **{"decay corrected[1]": "Y"})
    with pytest.warns(dr.DataWarning, match="'decay corrected' is Y"):
        dr.open_scan(path)
