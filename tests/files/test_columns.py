"""A column's role comes from its name, and no line goes missing without a word."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.files.table import read_list
from daskrecon.opening.inputs import read_numbers

BINS = np.array([[3, 0, 7, 1], [1, 9, 2, 0], [4, 4, 0, 8], [0, 2, 5, 1], [6, 1, 1, 3]])
NAMED = {f"b{at}": column for at, column in enumerate(BINS.T)}
ANGLES, RADII = np.array([10, 47, 99, 130, 170]), np.array([150, 180, 220, 170, 160])
RING = dr.DetectorRing(detectors=16, radius=100)
EVENTS = np.array([[0, 8, 1], [1, 10, 0], [2, 9, 2], [3, 11, 2], [4, 13, 1]])


@pytest.fixture
def saved(tmp_path):
    def save(columns, separator=",", between=()):
        if not isinstance(columns, str):
            rows = zip(*(np.asarray(each).tolist() for each in columns.values()), strict=True)
            lines = [separator.join(map(str, row)) for row in rows]
            columns = "\n".join([separator.join(columns), *between, *lines])
        (tmp_path / "table").write_text(columns)
        return tmp_path / "table"

    return save


@given(
    angle=st.sampled_from(["angle", "Theta (deg)", "rotation_angle", "phi [rad]", "angle_rad"]),
    places=st.tuples(*[st.integers(0, 6)] * 3),
    separator=st.sampled_from(",;\t "),
    between=st.sampled_from([(), ("# taken on Tuesday",), ("-----",)]),
)
def test_a_named_column_has_its_role_wherever_it_stands(saved, angle, places, separator, between):
    columns = list(NAMED.items())
    others = {angle: np.radians(ANGLES) if "rad" in angle else ANGLES}
    others |= {"radius (cm)": RADII / 10, "view": range(5)}
    for place, column in zip(places, others.items(), strict=True):
        columns.insert(place, column)
    scan = dr.open_scan(saved(dict(columns), separator, between), bin_size=4)
    np.testing.assert_array_equal(scan.counts, BINS)
    np.testing.assert_allclose([scan.geometry.angles, scan.geometry.radius], [ANGLES, RADII])


@pytest.mark.parametrize("names", ["0123", "inab", ["-3", "-1", "1", "3"]])
def test_bins_may_have_any_names(saved, names):
    scan = dr.open_scan(saved(dict(zip(names, BINS.T, strict=True)) | {"angle": ANGLES}))
    assert (scan.counts.tolist(), scan.geometry.angles) == (BINS.tolist(), tuple(ANGLES))


def test_bins_are_ordered_by_the_numbers_in_their_names(saved):
    names = sorted(f"b{at}" for at in range(8, 12))
    columns = {name: BINS[:, int(name[1:]) - 8] for name in names}
    with pytest.warns(dr.DataWarning, match="put in the order"):
        np.testing.assert_array_equal(dr.open_scan(saved(columns), angles="0:180").counts, BINS)


@pytest.mark.parametrize("heading", ["Angle, deg", "angle,deg", "Angle, as measured"])
def test_a_comma_in_a_heading_does_not_split_decimals(saved, heading):
    assert read_list(saved(f"{heading}\n0,5\n22,5\n45,25")).tolist() == [0.5, 22.5, 45.25]


def test_the_numbering_of_a_list_does_not_pass_for_its_values(saved):
    with pytest.raises(dr.InputError, match="one of them has no numbers"):
        read_list(saved("view,angle\n1,\n2,\n3,"))
    with pytest.warns(dr.DataWarning, match="not a numbering"):
        read_list(saved({"view": range(5)}))


def test_units_may_have_a_line_of_their_own(saved):
    path = saved(NAMED | {"angle": np.radians(ANGLES)}, between=["cts,cts,cts,cts,rad"])
    np.testing.assert_allclose(dr.open_scan(path).geometry.angles, ANGLES)


def test_a_bin_that_rises_evenly_is_kept_once_it_is_named_so(saved):
    ramp = {"b4": range(5)}
    assert dr.open_scan(saved(NAMED | ramp), angles="0:180").counts.shape == (5, 5)
    for columns in NAMED | {"x": range(5)}, saved(NAMED | ramp).read_text().partition("\n")[2]:
        with pytest.raises(dr.InputError, match="even steps of 1.* the bins b1, b2"):
            dr.open_scan(saved(columns), angles="0:180")


@pytest.mark.parametrize(
    ("more", "message", "bins"),
    [
        ({"total": BINS.sum(axis=1)}, "'total' .* is left out", 4),
        ({"gradient": RADII}, "'gradient' .* is taken as a bin", 5),
        ({"view": [0, 1, 2, 4, 5]}, "lines are missing or out of order", 4),
    ],
)
def test_other_columns_are_named(saved, more, message, bins):
    with pytest.warns(dr.DataWarning, match=message):
        assert dr.open_scan(saved(more | NAMED), angles="0:180").counts.shape == (5, bins)


def test_columns_that_are_views_are_not_taken_for_bins(saved):
    path = saved({f"angle {angle}": row for angle, row in zip(ANGLES, BINS, strict=True)})
    with pytest.raises(dr.InputError, match="bin,view; pass --axes"):
        dr.open_scan(path, angles="0:180")
    np.testing.assert_array_equal(dr.open_scan(path, angles="0:180", axes="bin,view").counts, BINS)
    with pytest.raises(dr.InputError, match="bin,view; pass --axes"):
        dr.open_scan(saved({"bin": range(5)} | NAMED), angles="0:180")
    with pytest.raises(dr.InputError, match="leave --axes out"):
        dr.open_scan(saved(NAMED | {"angle": ANGLES}), axes="bin,view")


def test_two_columns_of_angles_must_agree(saved):
    both = NAMED | {"deg": ANGLES, "rad": np.radians(ANGLES).round(3)}
    assert dr.open_scan(saved(both)).geometry.angles == tuple(ANGLES)
    with pytest.raises(dr.InputError, match="two columns for the angles"):
        dr.open_scan(saved(both | {"rad": np.radians(ANGLES + 5)}))


@pytest.mark.parametrize("order", [1, -1])
def test_a_list_is_the_column_with_its_name(saved, order):
    def path(*columns):
        return saved(dict(columns[::order]))

    steps = "angle", range(5)
    assert read_list(path(("view", range(5)), ("angle", ANGLES))).tolist() == ANGLES.tolist()
    assert read_list(path(steps, ("time", RADII))).tolist() == [0, 1, 2, 3, 4]
    for name in "orbit", "orbit angle (deg)", "angular distance":
        assert read_list(path((name, ANGLES)), "angle").tolist() == ANGLES.tolist()
    both = path(("angle", range(0, 50, 10)), ("radius (cm)", RADII / 10))
    assert dr.open_scan(BINS, angles=both).geometry.angles == (0, 10, 20, 30, 40)
    assert read_numbers(both, "radius").tolist() == RADII.tolist()
    with pytest.raises(dr.InputError, match="keep the one column"):
        read_list(both)
    with pytest.raises(dr.InputError, match="a column for the angle"):
        read_list(path(("radius", RADII)), "angle")
    with pytest.raises(dr.InputError, match="keep the one column"):
        read_list(path(("angle", ANGLES), ("r", RADII)))
    with pytest.raises(dr.InputError, match="do not rise"):
        read_list(path(("view", [2, 0, 1, 3, 4]), ("angle", ANGLES)))


def events(path):
    return dr.open_scan(path, events=True, geometry=RING).counts


def by_hand(rows):
    counts = np.zeros((RING.sinogram_shape[0], 3, RING.sinogram_shape[1]))
    for one, other, level in rows:
        counts[:, level] += (np.sort(RING.pairs) == sorted((one, other))).all(axis=-1)
    assert counts.sum() == len(rows)
    return counts


@given(st.permutations(range(4)), st.sampled_from([("d1", "d2"), ("first", "second"), "ij"]))
def test_the_columns_of_events_may_stand_in_any_order(saved, order, detectors):
    shuffled = EVENTS[[2, 0, 4, 1, 3]]
    columns = [*zip([*detectors, "slice"], shuffled.T, strict=True), ("event", range(5))]
    np.testing.assert_array_equal(events(saved(dict(columns[n] for n in order))), by_hand(EVENTS))


def test_a_time_is_no_slice(saved):
    pairs = {"det1": EVENTS[:, 0], "det2": EVENTS[:, 1]}
    with pytest.warns(dr.DataWarning, match="'time'.* not used"):
        counts = events(saved(pairs | {"time": EVENTS[:, 2]}))
    np.testing.assert_array_equal(counts, by_hand(EVENTS).sum(axis=1))
    for more in {"counts": EVENTS[:, 2]}, {"ring1": EVENTS[:, 2], "ring2": EVENTS[:, 2]}:
        with pytest.raises(dr.InputError, match="one event|at most one slice"):
            events(saved(pairs | more))


def test_events_are_not_mistaken_for_numbering(saved):
    assert events(saved("0,8\n1,10\n2,9\n3,11\n4,13")).sum() == 5
    with pytest.warns(dr.DataWarning, match="1 events lie in tubes that miss"):
        events(saved("1,2,3\n0,8,0\n5,12,1"))


@pytest.mark.parametrize("first", ["n/a,8", "8,?", "NA,NA", "1O,8", "####,8", "#NV,8", "1,#DIV/0!"])
@pytest.mark.parametrize("heading", ["", "first,second\n"])
def test_a_damaged_first_row_is_no_title(saved, heading, first):
    with pytest.raises(dr.InputError, match=f"of line {1 + bool(heading)} is"):
        events(saved(f"{heading}{first}\n3,11\n1,9"))


def test_a_word_in_the_first_row_does_not_hide_the_heading(saved):
    with pytest.raises(dr.InputError, match="line 2 is 'three'"):
        events(saved("first,second\nthree,8\n3,11\n1,9"))


def test_a_damaged_first_number_of_a_list_is_no_title(saved):
    with pytest.raises(dr.InputError, match="line 2 is 'n/a'"):
        read_list(saved("angle\nn/a\n10\n20"))
    assert read_list(saved("####\nangle\n10\n20")).tolist() == [10, 20]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("three,8\n3,11\n1,9", "line 1 .* passed over as a title"),
        ("3,11\n,\n1,9", "line 2 .* empty cells"),
        ("3,11\n# 2,10\n1,9", "line 2 .* comment"),
        ("3,11\n1,9\n\x1a2,10", "after the end-of-file mark"),
    ],
)
def test_a_row_that_is_left_out_is_named(saved, text, message):
    with pytest.warns(dr.DataWarning, match=message):
        assert events(saved(text)).sum() == 2


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_long_table_is_one_whole(tmp_path, end):
    """It is read in pieces; the one decimal comma and the one fault are in the last."""
    values = np.random.default_rng(0).poisson(300, (6, 2000)).astype(str).astype(object)
    values[-1, -1] = "2,5"
    lines = [";".join(f"bin {at}" for at in range(2000)), *map(";".join, values)]
    (tmp_path / "a").write_bytes(end.join(lines).encode())
    counts = dr.open_scan(tmp_path / "a", angles="0:180").counts
    assert counts.ravel().tolist() == [*map(int, values.ravel()[:-1]), 2.5]
    (tmp_path / "a").write_bytes(end.join(lines).encode() + b"x")
    with pytest.raises(dr.InputError, match="column 2000 of line 7"):
        dr.open_scan(tmp_path / "a", angles="0:180")


def test_singles_are_told_from_the_numbers_of_their_crystals(tmp_path):
    (path := tmp_path / "singles.csv").write_text("rate,Crystal ID\n7.5,0\n9.5,1\n8.5,2\n")
    assert read_list(path).tolist() == [7.5, 9.5, 8.5]
    path.write_text("crystal,rate\n0,\n1,\n2,\n")
    with pytest.raises(dr.InputError, match="one of them has no numbers"):
        read_list(path)
    path.write_text("crystal\n0\n1\n2\n")
    with pytest.warns(dr.DataWarning, match="not a numbering"):
        read_list(path)
