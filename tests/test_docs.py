import re
from pathlib import Path

from ingestd.findings import CODES, MAX_FINDINGS_PER_CODE, Finding, advice_for, condensed

TOP = Path(__file__).parents[1]


def test_every_code_is_listed_with_its_meaning_and_what_to_do():
    listed = [line for line in (TOP / "docs/findings.md").read_text().splitlines() if line.startswith("| `")]
    assert listed == [
        f"| `{name}` | {code.severity} | {code.meaning} | {advice_for(name)} |"
        for name, code in CODES.items()
    ]


def test_every_code_has_a_test():
    tests = "".join(path.read_text() for path in TOP.glob("tests/**/test_*.py"))
    assert [code for code in CODES if f'"{code}"' not in tests] == []


def test_a_flood_of_one_code_is_folded_as_the_docs_say():
    folded = condensed(Finding.of("shard_invalid", str(number), "is empty") for number in range(1000))
    assert (len(folded), folded[-1].message) == (MAX_FINDINGS_PER_CODE + 1, "900 more of this kind")


def test_no_link_between_pages_is_dead():
    for page in (TOP / "README.md", *TOP.glob("docs/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / path).exists(), (page, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.+)", (page.parent / path).read_text())
                assert anchor in [
                    re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
                ]
