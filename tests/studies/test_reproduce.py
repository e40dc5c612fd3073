from pytest import approx

import lpmdp
from tests.support import ROOT


def test_the_verdicts_and_the_docs_page():
    result = lpmdp.reproduce()
    tables = {table["table"]: table for table in result.tables}
    assert [row["as_the_paper_did"] for row in tables["costs"]["rows"]] == approx(
        [1352.8, 1575.8, 959.1, 1214.4], abs=0.05
    )
    reason = tables["Tables 4.5 to 4.9, sensitivity"]["reason"]
    assert all(str(count) in reason for count in (270, 255, 264))
    exact = [10.9771, 12.2716, 12.8339, 13.2677, 13.6083, 13.8662, 14.0382, 14.1230]
    assert [row["exact"] for row in tables["Table 4, periodic costs"]["rows"]] == approx(exact, abs=5e-5)
    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    for name, table in tables.items():
        assert f"| {name} | {table['verdict']} |" in page
    result.save("papers.html")
