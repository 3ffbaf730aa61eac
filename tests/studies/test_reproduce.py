import json

import pytest

# Parts of the claims that hold at the small sizes too.
ROBUST = {
    "vardi": ["tubes", "likelihood rises", "conserved", "bound encloses", "Another start"],
    "snyder": ["beat the histogram", "bandwidth is BW", "Plain EM's noise", "than plain EM"],
    "geman": ["1: MMSE and MAP", "2: MMSE and MAP"],
    "yu": ["transmitted counts", "No step lowers", "doubles the FWHM"],
}


# Some of the moment estimates in Geman and McClure's Figure 5 run off the end of the curve.
@pytest.mark.filterwarnings("ignore:the image is smoother than the prior")
@pytest.mark.parametrize("paper", ROBUST)
@pytest.mark.slow
def test_the_quick_version_runs_and_every_control_fails(run, tmp_path, paper):
    status, printed, errors = run("reproduce", paper, "-o", tmp_path, "--quick")
    assert status == 0, errors
    claims = json.loads((tmp_path / "results.json").read_text())
    assert len(claims) == printed.count("\n")
    for claim in claims:
        assert claim.keys() == {"claim", "paper", "measured", "holds", "controls"}
        assert {control["holds"] for control in claim["controls"].values()} == {False}, claim
    for words in ROBUST[paper]:
        assert [claim["holds"] for claim in claims if words in claim["claim"]] == [True]
    assert len(list(tmp_path.glob("*.png"))) >= 3
    assert run("reproduce", paper, "-o", tmp_path, "--quick")[0] == 2
