import json

import pytest

# Parts of the claims that hold at the small sizes too.
ROBUST = {
    "vardi": ["tubes", "likelihood rises", "conserved", "bound encloses", "passes a minimum"],
    "snyder": ["beat the histogram", "weight solved for", "Plain EM's noise", "less error from"],
    "geman": ["E[V] falls", "less error than converged ML"],
    "yu": ["transmitted counts", "No step lowers"],
}


@pytest.mark.parametrize("paper", ROBUST)
def test_the_quick_version_runs(run, tmp_path, paper):
    status, printed, errors = run("reproduce", paper, "-o", tmp_path, "--quick")
    assert status == 0, errors
    claims = json.loads((tmp_path / "results.json").read_text())
    assert all(claim.keys() == {"claim", "paper", "measured", "holds"} for claim in claims)
    assert len(claims) == printed.count("\n")
    for words in ROBUST[paper]:
        assert [claim["holds"] for claim in claims if words in claim["claim"]] == [True]
    assert len(list(tmp_path.glob("*.png"))) >= 3
    assert run("reproduce", paper, "-o", tmp_path, "--quick")[0] == 2
