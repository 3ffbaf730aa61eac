import numpy as np
import pytest
from pydicom import uid

import daskrecon as dr
from tests.files import writers as w
from tests.files.test_outputs import judge


def test_jpeg_2000(tmp_path):
    dataset = w.nm()
    frames = np.pad(dataset.pixel_array, [(0, 0), (0, 32), (0, 0)])  # the encoder's least size
    dataset.Rows = frames.shape[1]
    dataset.compress(uid.JPEG2000Lossless, frames)
    np.testing.assert_array_equal(dr.open_scan(w.save(dataset, tmp_path / "a")).counts, frames)


@pytest.mark.parametrize(
    ("program", "flag"), [("dcmcjpeg", "+e1"), ("dcmcjpls", "+el"), ("dcmconv", "+tb")]
)
def test_what_dcmtk_encodes(tmp_path, program, flag):
    judge(program, flag, w.save(w.nm(), tmp_path / "a"), tmp_path / "b")
    np.testing.assert_array_equal(dr.open_scan(tmp_path / "b").counts, w.nm().pixel_array)
