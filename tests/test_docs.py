"""The manual's examples run, and its links and faults are real."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import FIXTURES, ROOT

from rtcontrol.link.messages import TRIPS

PAGES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
ON_SMALL = "The rig is on period-1-small."  # or it is still ringing from the run before

# The example in architecture.md is a file of the package, which test_strategies.py adds.
EXAMPLES = [page for page, text in PAGES.items() if "```python" in text and page.name != "architecture.md"]


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_the_python_examples_run(page):
    """A block that starts with a file's name is saved, and the others run in order."""
    script = ""
    for block in re.findall(r"```(?:python|toml)\n(.*?)```", PAGES[page], re.S):
        if named := re.match(r"# (\w+\.\w+)\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        else:
            script += block
    if page.name == "logs.md":
        Path("planned.rtlog").write_bytes((FIXTURES / "version-1" / "run.rtlog").read_bytes())
        script += "import rtcontrol\nassert (columns['u'] == rtcontrol.read_log('planned.rtlog').columns()['u']).all()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert script and done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows():
    """Numbers may differ on another machine, but for the sizes of the motions."""
    from tutorial import BLOCK, PAGE, outputs

    def words(text):
        return re.sub(
            r"-?\d[\d.]*(e[-+]\d+)?|─+", "#", text.replace("The rig has settled on no known attractor.", ON_SMALL)
        )

    shown, printed = "".join(output for _, output in BLOCK.findall(PAGES[PAGE])), "".join(outputs())
    assert words(printed).split() == words(shown).split() and printed.count("Switched to") == 2
    sizes = ([float(size) for size in re.findall(r"^period-1-\w+ +(\d\S*)", text, re.M)] for text in (printed, shown))
    assert next(sizes) == pytest.approx(next(sizes), rel=0.05)


def test_every_link_leads_to_a_page_and_a_heading():
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.is_file(), (page.name, file)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.M)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert not anchor or anchor in anchors, (page, anchor)


def test_every_fault_has_an_entry():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("rtcontrol/**/*.py"))
    names = {*re.findall(r'RigFault\(\s*"([a-z-]+)"', source), *re.findall(r'"(sensor-[a-z]+)"', source), *TRIPS[1:]}
    assert len(names) > 15
    assert [name for name in names if f"`{name}`" not in PAGES[ROOT / "docs" / "faults.md"]] == []
