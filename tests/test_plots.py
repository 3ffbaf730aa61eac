import numpy as np
import pytest
from matplotlib.transforms import Bbox

import daskrecon as dr
from tests.twins import small_scan


@pytest.fixture(scope="module")
def result():
    return dr.reconstruct(small_scan(), dr.MLEM(iterations=6))


def test_a_profile_draws_the_line_that_was_asked_for_in_mm(result):
    (axes,) = result.plot_profile(slice=1, column=9, beside={"half": result.image / 2}).axes
    own, half = axes.lines
    np.testing.assert_array_equal(
        own.get_xydata().T, [result.geometry.grid.y, result.image[1, :, 9]]
    )
    np.testing.assert_array_equal(half.get_ydata(), result.image[1, :, 9] / 2)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("y (mm)", "counts per view")
    with pytest.raises(dr.InputError, match="within"):
        result.plot_profile(row=24)


def test_the_history_is_drawn_where_there_is_one(result):
    drawn = {axes.get_ylabel(): axes.lines[0].get_ydata() for axes in result.plot_history().axes}
    np.testing.assert_array_equal(drawn["log likelihood"], result.history["log_likelihood"])
    with pytest.raises(dr.InputError, match="no history"):
        dr.reconstruct(small_scan(), dr.FBP()).plot_history()


def test_the_slider_changes_the_picture(result):
    slider, picture = result.browse().children
    middle, slider.value = bytes(picture.value), 0
    assert bytes(picture.value) != middle
    slider.value = 2
    assert bytes(picture.value) == middle


def test_scans_plans_and_results_show_as_tables(result):
    for shown, fact in (
        (small_scan(), "18 x 5 x 24"),
        (dr.plan(small_scan()), "peak memory"),
        (result, "mlem"),
    ):
        assert shown._repr_html_().startswith("<table>")
        assert fact in shown._repr_html_()


@pytest.mark.parametrize("shape", [(4, 160), (300, 8)])
def test_the_labels_of_a_thin_volume_do_not_overlap(shape):
    geometry = dr.ParallelBeam(angles=np.arange(8) * 22.5, bins=shape[1])
    figure = dr.reconstruct(dr.Scan(np.ones((8, *shape)), geometry), "fbp", check=False).plot()
    figure.draw_without_rendering()
    for axes in figure.axes:
        for axis in axes.xaxis, axes.yaxis:
            low, high = sorted(axis.get_view_interval())
            ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
            boxes = [tick.label1.get_window_extent() for tick in ticks if tick.label1.get_visible()]
            assert not any(map(Bbox.overlaps, boxes, boxes[1:]))
