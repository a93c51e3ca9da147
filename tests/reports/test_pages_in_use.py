"""One study's pages, used in Chromium with a mouse, a trackpad, keys, a finger and a printer."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from qsmprep.core.findings import Finding
from qsmprep.group.level import run_group
from qsmprep.reports.subject import write_subject_report
from tests.support.browser import chromium, summary
from tests.support.cohort import RUINED, add_acquisition, write_table
from tests.support.inspection import add_table, inspect, made_up_maps, record

METHODS = ("default", "lcu-sharp")
NOTED = (Finding("voxel-size", "3 mm", warning="Small nuclei read low."),)
VERDICTS = {
    "sub-01_ses-1": "No problem was found",
    "sub-01_ses-2": "Do not use this map",
    "sub-01_ses-3": "The run failed",
    "sub-02_ses-1": "Take note",
    "sub-03_ses-1": "Do not use this map",
}
REGIONS = [f"{side}-nucleus-with-a-long-name-{n}" for n in range(14) for side in ("left", "right")]
PARAGRAPH = "It ran [1]. " + "Then it ran on, for many lines. " * 9 + "It ended [2]."
MARKUP = '</script><marquee title="x">Müller & Söhne</marquee>'
UP, FORWARD, RIGHT = np.indices((9, 11, 13))
CHI = np.float32(0.015 * UP + 0.006 * FORWARD - 0.009 * RIGHT)
CANVAS = "all('canvas')[0]"


def add_pictured(out, entities, **fields):
    maps = made_up_maps(CHI.shape)
    results = tuple(replace(maps.results[0], method=method, chi=CHI) for method in METHODS)
    labels = np.int32(70000 * (UP == 2))
    maps = replace(maps, results=results, labels=labels, label_names={70000: MARKUP})
    outputs = inspect(out, maps, entities)
    quantities = ("chi", "r2star", "para", "dia", "fat")
    cells = {f"{q}_{s}_ppm": -0.01234 for q in quantities for s in ("mean", "median", "sd")}
    rows = [{"index": n, "name": name, **cells} for n, name in enumerate(REGIONS[:4], 1)]
    for method in METHODS:
        outputs |= add_table(out, entities | {"seg": "Wide"}, rows, method=method)
    texts = {"methods_text": PARAGRAPH, "references": ("Wu. A paper.", "Li. Another.")}
    record(out, entities, methods=METHODS, outputs=outputs, **texts, **fields)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The group's page is written after the subjects', as it always is."""
    root, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    out, groups = root / "out", ("healthy controls", "patients with a long disease")
    add_pictured(out, {"sub": "01", "ses": "1"})
    add_pictured(out, {"sub": "01", "ses": "2"}, findings=RUINED)
    record(out, {"sub": "01", "ses": "3"}, "failed", error=f"{'long/' * 60} is cut short.")
    for n in range(2, 11):
        regions = [(name, 0.05 + 0.03 * (n % 2) + rng.normal(0, 0.002)) for name in REGIONS]
        findings = {2: NOTED, 3: RUINED}.get(n, ())
        entities = {"sub": f"{n:02}", "ses": "1"}
        add_acquisition(out, entities, regions, snr=30 + 3 * (n == 10), findings=findings)
    people = [{"participant_id": f"sub-{n:02}", "group": groups[n % 2]} for n in range(1, 11)]
    write_table(root / "participants.tsv", people)
    for person in people:
        write_subject_report(out, person["participant_id"])
    run_group(root, out, model="group")
    return out


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("browser")) as opened:
        yield opened


def named(selector, text):
    return f"all('{selector}').find(e => e.checkVisibility() && e.textContent.includes('{text}'))"


def in_view(browser, selector):
    """The texts of the elements that are in the window, with nothing over them."""
    return browser.evaluate(f"""all("{selector}").filter(element => {{
      const {{x, y, height}} = element.getBoundingClientRect();
      return element.contains(document.elementFromPoint(x + 5, y + height / 2));
    }}).map(element => element.textContent)""")


def follow(browser, element):
    place = browser.place(element)
    with browser.leaving():
        browser.press(place)


@pytest.mark.parametrize("name", VERDICTS)
def test_a_link_leads_to_the_name_and_the_verdict(study, browser, name):
    browser.open(study / "group.html", 800, touch=True)
    follow(browser, named("#acquisitions + div a", name))
    assert in_view(browser, "nav b, nav h2") == [name]
    assert {VERDICTS[name] in text for text in in_view(browser, ".verdict h2")} == {True}
    assert in_view(browser, "[href='group.html']")
    assert summary(browser)["overflow"] == 0


def test_a_link_leads_back_only_if_the_group_s_page_is_there(study, browser, tmp_path):
    browser.open(study / "sub-01.html")
    follow(browser, named("a", "Group"))
    assert in_view(browser, "h1") == ["Group report"]
    browser.open(tmp_path / shutil.copy(study / "sub-01.html", tmp_path))
    page = summary(browser)
    assert set(page["links"]) <= {f"#{name}" for name in ("", *page["ids"])}


@pytest.mark.parametrize("part", ["Values", "Methods"])
def test_each_acquisition_s_bar_leads_to_its_parts_and_keeps_its_verdict(study, browser, part):
    browser.open(study / "sub-01.html", 800, touch=True)
    browser.press(browser.place(named("#sub-01_ses-2 nav a", part)))
    assert in_view(browser, "h3")[0] == part
    assert in_view(browser, "nav h2, nav .badge")[:2] == ["sub-01_ses-2", "do not use"]


def lines_of(sheet):
    """The sheet's lines of text from its top down, without spaces."""
    lines = {}

    def note(text, page_matrix, text_matrix, *_):
        y = round(text_matrix[5] * page_matrix[3] + page_matrix[5])
        lines[y] = lines.get(y, "") + "".join(text.split())

    sheet.extract_text(visitor_text=note)
    return [lines[y] for y in sorted(lines, reverse=True) if lines[y]]


@pytest.mark.parametrize("page", ["group.html", "sub-01.html"])
def test_printing_loses_no_cell_and_parts_no_title_from_what_it_heads(study, browser, page):
    browser.open(study / page)
    headings = "all('h2, h3, h4, summary, .tabs label, p.note, p.legend')"
    numbers = browser.evaluate("all('td.number').flatMap(cell => cell.textContent.split(' '))")
    titles = browser.evaluate(f"{headings}.map(title => title.textContent.replace(/\\s/g, ''))")
    sheets = list(map(lines_of, browser.printed()))

    printed = "".join(line for sheet in sheets for line in sheet)
    assert len(numbers) > 100
    for number in set(numbers):
        assert printed.count(number) >= numbers.count(number), number
    for *_, last in sheets:
        assert not [t for t in titles if t == last or (len(last) > 12 and t.endswith(last))]
    # Chromium shrinks a page that is too wide, and cuts a plot that is too tall.
    browser.send("Emulation.setEmulatedMedia", media="print")
    browser.open(study / page, round(186 / 25.4 * 96))
    overflow = summary(browser)["overflow"]
    tallest = browser.evaluate("Math.max(...all('img, svg').map(e => e.clientHeight))")
    browser.send("Emulation.setEmulatedMedia", media="")
    assert overflow == 0
    assert 0 < tallest / 96 * 25.4 < 230


def test_the_methods_are_copied_with_their_numbered_references(study, browser):
    browser.open(study / "sub-01.html")
    browser.place("all('.methods')[0]")
    end = browser.place(named("section *:not(:has(*))", "Li. Another."), across=0.9)
    browser.drag(browser.place("all('.methods')[0]", across=0.005, down=0.05), end)
    lines = [line for line in browser.copied().splitlines() if line]
    assert lines == [PARAGRAPH, "[1] Wu. A paper.", "[2] Li. Another."]


def viewer_shows(browser):
    """The slice from 0, and the value that is given, if any."""
    place, voxel = browser.evaluate("all('.viewer output').slice(0, 2).map(e => e.value)")
    value = re.search(r"(\S+) ppm", voxel)
    return int(place.split()[1]) - 1, value and pytest.approx(float(value[1]), abs=0.002)


@pytest.mark.parametrize("axis", range(3))
def test_every_slice_is_shown_with_the_value_of_the_voxel_pointed_at(study, browser, axis):
    browser.open(study / "sub-01.html")
    browser.evaluate("all('[name=plane]')[0].focus()")
    for _ in range(axis):
        browser.key("ArrowDown")
    browser.point(browser.place(CANVAS))
    browser.key("Tab")
    browser.key("Home")
    pixel = f"[...{CANVAS}.getContext('2d').getImageData({{}}, 1, 1).data]"
    for n, chi in enumerate((CHI[:, 5, 6], CHI[4, :, 6], CHI[4, 5])[axis]):
        assert viewer_shows(browser) == (n, chi)
        grey = browser.evaluate(pixel.format(f"{CANVAS}.width / 2, {CANVAS}.height / 2"))[0]
        assert grey == pytest.approx(255 * (chi + 0.1) / 0.3, abs=2)
        words = browser.evaluate("all('[name=voxel]')[0].value")
        assert (MARKUP in words) == ((axis, n) == (0, 2))
        browser.key("ArrowUp")
    assert browser.evaluate(pixel.format("0, 9")) == [255, 59, 48, 255]  # the mask's outline
    browser.point({"x": 5, "y": 400})
    assert viewer_shows(browser)[1] is None
    assert "marquee" not in summary(browser)["tags"]


def test_a_tapped_voxel_s_value_follows_the_slider(study, browser):
    browser.open(study / "sub-01.html", 800, touch=True)
    browser.press(browser.place(CANVAS, across=2.5 / 13, down=0.5 / 11))
    assert viewer_shows(browser) == (4, CHI[4, 10, 2])
    browser.press(browser.place("all('[name=slice]')[0]", across=0.99))
    assert viewer_shows(browser) == (8, CHI[8, 10, 2])


def test_the_wheel_is_the_page_s_unless_the_picture_was_clicked(study, browser):
    def after(pixels, times=1):
        """The slice, and whether the page moved."""
        browser.point(middle := browser.place(CANVAS))
        start = browser.evaluate("scrollY")
        browser.wheel(middle, pixels, times)
        return viewer_shows(browser)[0], browser.evaluate("scrollY") != start

    browser.open(study / "sub-01.html")
    assert after(120) == (4, True)
    browser.press(browser.place(CANVAS))
    assert after(-120, times=2) == (6, False)  # a notch a slice
    assert after(2, times=10) == (6, False)  # a trackpad's nudge
    assert after(2, times=12) == (5, False)
    browser.key("ArrowDown")
    assert viewer_shows(browser) == (4, CHI[4, 5, 6])
    assert after(120, times=4) == (0, False)
    assert after(120) == (0, True)
    browser.key("Escape")
    assert after(-120) == (0, True)


@pytest.mark.parametrize("touch", [False, True])
def test_a_dot_never_opens_another_scan(study, browser, touch):
    """The scans' SNRs are nearly alike, so their dots overlap."""
    dots = "[...all('#quality ~ .tabs .plot')[0].querySelectorAll('a circle')]"
    browser.open(study / "group.html", 800, touch=touch)
    browser.evaluate("""addEventListener('click', event => {
      window.opened = !event.defaultPrevented && event.target.closest('a')?.getAttribute('href');
      event.preventDefault();
    })""")
    lists = []
    for n, link in enumerate(browser.evaluate(f"{dots}.map(dot => dot.parentNode.href.baseVal)")):
        browser.press(browser.place(f"{dots}[{n}]"))
        lists.append(browser.evaluate("all('.choice a').length"))
        if lists[-1]:
            assert not browser.evaluate("opened")
            browser.press(browser.place("all('.choice a')[0]"))
            browser.key("Escape")
        assert browser.evaluate("opened") == link
    assert max(lists) > 1
    assert touch or min(lists) == 0  # a dot that stands alone opens at once
