"""The audit's page in a real browser, through to training on the table that it saves."""

import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

import gpunewton as gn
from tests.cli.tables import rows_of, table

pytestmark = [pytest.mark.sweep, pytest.mark.usefixtures("files")]
CLASSES = ["007", '=a,"b"|c', "größe <img src=x> & <!-- "]
ODD_NAMES = ["=1+1", "a,b; c", 'say "x"', "0012", "12", "'é 日本", "<script>", " line\nbreak"]
TRAIN = "train photos --net head.json --out model -C 1 --backend numpy "
TRAIN += "--solver newton --preprocess scale"
COUNT = 90  # more than the page shows
WRONG = 10


@pytest.fixture(scope="module")
def chromium():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not os.environ.get("GPUNEWTON_REQUIRE_EXTRAS") and not (program and driver):
        pytest.skip("chromium and chromedriver are not installed")
    assert program and driver, "chromium and chromedriver are not installed"
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.add_argument("--headless")
    options.add_argument("--window-size=1280,900")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")  # so that it stays offline
    if os.geteuid() == 0:  # as whom it will not start otherwise
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


class Page:
    def __init__(self, browser, run, data="photos"):
        self.browser = browser
        self.rows = rows_of(run(f"audit model {data} --report page.html").out)
        folder = {"behavior": "allow", "downloadPath": str(Path("downloads").absolute())}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", folder)
        self.open()

    def open(self):
        self.browser.get(Path("page.html").absolute().as_uri())

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def click(self, selector):
        ActionChains(self.browser).click(self.centred(selector)).perform()

    def centred(self, selector):
        element = self.find(selector)
        self.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
        return element

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def images(self, selector="main figure"):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => +e.dataset.image)"
        return self.browser.execute_script(script, selector)

    def focused(self):
        return self.images("figure:focus")

    def saved(self):
        """Once the table has come. A script's error, or a file that was asked for, is logged."""
        file = Path("downloads", self.find("#table").text)
        WebDriverWait(self.browser, 60, 0.05).until(lambda _: file.exists() and file.stat().st_size)
        assert self.browser.get_log("browser") == []
        return shutil.copy(file, "reviewed.csv")


def photos(brightness, outputs=3):
    """Noise, which tells each from the others, about a mean colour."""
    layers = [{"type": "GlobalAvgPool"}, {"type": "Dense", "units": outputs}]
    Path("head.json").write_text(json.dumps({"input_shape": [12, 12, 3], "layers": layers}))
    noise = np.random.default_rng(0).integers(0, 80, (COUNT, 12, 12, 3))
    return (noise + 170 * brightness[:, None, None]).astype(np.uint8)


def labels_by_name(**options):
    data = gn.read_dataset("photos", **options)
    return dict(zip(data.names, data.y.tolist(), strict=True))


@pytest.fixture
def folders(files, run):
    """With one wrong label, three copies of one photo, and two of another."""
    numbers = np.arange(COUNT) % 3
    images = photos(np.eye(3)[numbers])
    images[[30, 60]] = images[0]
    images[31] = images[1]
    numbers[WRONG] = 0
    names = [*ODD_NAMES, *map(str, range(100 + len(ODD_NAMES), 100 + COUNT))]
    for name, number, image in zip(names, numbers, images, strict=True):
        Path("photos", CLASSES[number]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path("photos", CLASSES[number], f"{name}.png"))
    run(TRAIN)
    return labels_by_name()


def test_labels_are_mended_by_mouse_and_trained_on(chromium, run, folders):
    names = list(folders)
    page = Page(chromium, run)
    wrong = names.index(f"007/{100 + WRONG}.png")
    flagged = page.images("figure:has(.flag)")
    assert flagged[0] == wrong
    assert len(set(flagged)) == sum(row["flagged"] == "yes" for row in page.rows)
    assert len(set(page.images())) < COUNT
    copies = page.images("[data-group='0'] figure")
    changed, dropped, *_ = (
        k for k in page.images()[::-1] if k not in page.images("section figure")
    )

    page.click(f"[data-image='{wrong}'] [data-action=accept]")
    page.click(f"[data-image='{dropped}'] [data-action=drop]")
    page.click(f"section [data-image='{copies[1]}'] [data-action=only]")
    small = page.find(f"[data-image='{changed}'] img").size["height"]
    page.click(f"[data-image='{changed}'] img")
    assert page.find("dialog img").size["height"] > 2 * small
    other = next(name for name in CLASSES[::-1] if name != folders[names[changed]])
    Select(page.find("select")).select_by_index(CLASSES.index(other))
    assert page.find("dialog b").text == other.strip()
    page.click("#close")
    page.click("#save")

    expected = folders | {names[wrong]: CLASSES[1], names[changed]: other}
    for image in dropped, copies[0], copies[2]:
        del expected[names[image]]
    assert labels_by_name(labels=page.saved()) == expected
    assert "87 " in run(f"{TRAIN} --labels reviewed.csv").err
    assert gn.load("model").classes_.tolist() == CLASSES

    # A second round keeps the verdicts of the first.
    page = Page(chromium, run, "photos --labels reviewed.csv")
    before = Path("reviewed.csv").read_text("utf-8").splitlines()
    (_, copy) = page.images("section figure")
    page.click("#thin")
    page.click("#save")
    del expected[list(expected)[copy]]
    with warnings.catch_warnings(action="error"):
        assert labels_by_name(labels=page.saved()) == expected
    (lost,) = set(before) - set(Path("reviewed.csv").read_text("utf-8").splitlines())
    assert ",," in lost  # the copy's row, which had no verdict
    assert len(list(Path("downloads").glob("reviewed-*[0-9].csv"))) == 2


def test_a_label_that_was_kept_is_not_flagged_again(chromium, run, folders):
    page = Page(chromium, run)
    wrong = page.images()[0]
    page.press(Keys.RIGHT, "k", "s")
    page.saved()
    page = Page(chromium, run, "photos --labels reviewed.csv")
    assert (page.rows[0]["id"], page.rows[0]["flagged"]) == (list(folders)[wrong], "no")
    assert page.images().count(wrong) == 1 and wrong in page.images("#settled figure")
    assert page.find(f"[data-image='{wrong}'] .earlier").text == "kept before"
    assert page.find("#tally").text == "0 kept, 0 changed, 0 dropped."


def test_the_focus_is_on_the_photo_that_was_undone_or_last_shown(chromium, run, folders):
    page = Page(chromium, run)
    first, second, third, *_ = page.images()
    page.press(Keys.RIGHT, "d", "u")
    assert page.focused() == [first]
    page.press(Keys.ENTER, "d", "d", "u")
    assert page.images("dialog[open] figure") == page.focused() == [second]
    page.press(Keys.RIGHT, Keys.ESCAPE)
    assert page.focused() == [third]
    page.click("#undo")
    assert page.focused() == [first]

    page.press("c", Keys.DOWN, Keys.DOWN, Keys.ENTER)
    assert page.find("dialog b").text == CLASSES[2].strip()
    page.press("u")
    assert page.find("#tally").text == "0 kept, 0 changed, 0 dropped."
    page.click("#next")
    page.click("#close")
    assert page.focused() == [second]


def test_the_best_copy_is_kept_and_what_a_table_left_out_stays_out(chromium, run, folders):
    folder = Path("photos", CLASSES[0])
    with Image.open(folder / "130.png") as photo:
        photo.resize((36, 36), Image.Resampling.NEAREST).save(folder / "large copy.png")
        photo.resize((36, 36), Image.Resampling.NEAREST).save(folder / "the largest one.png")
    listed = labels_by_name(shape=(12, 12, 3))
    del listed["007/133.png"]
    Path("some.json").write_text(json.dumps({n: v for n, v in listed.items() if n[:4] == "007/"}))
    page = Page(chromium, run, "photos --labels some.json --shape 12 12 3")
    assert page.find("section .size").text == "36 \N{MULTIPLICATION SIGN} 36"
    page.click("#thin")
    page.click("#save")
    kept = set(labels_by_name(labels=page.saved(), shape=(12, 12, 3)))
    copies = {f"007/{name}.png" for name in ("=1+1", "130", "160", "large copy")}
    assert kept == {name for name in listed if name[:4] == "007/"} - copies


def test_no_two_texts_of_a_plot_touch(chromium, run, folders):
    run("evaluate model photos --report page.html")
    chromium.get(Path("page.html").absolute().as_uri())
    title, *ticks = chromium.execute_script(
        "return [...document.querySelector('svg').querySelectorAll("
        "'[transform], [text-anchor=end]')].map(e => e.getBoundingClientRect().toJSON())"
    )
    assert len(ticks) == 5 and title["right"] + 3 < min(tick["left"] for tick in ticks)


def test_the_keyboard_does_it_all_and_edits_outlast_the_page(chromium, run, folders):
    names = list(folders)
    page = Page(chromium, run)
    wrong = page.images()[0]
    page.press("d", Keys.RIGHT, "d", "u", Keys.ENTER)
    assert page.images("dialog[open] figure") == [wrong]
    assert page.find("#tally").text.startswith("0 kept, 0 changed, 0 dropped")
    page.press("c", "gr", Keys.ENTER, Keys.ESCAPE)
    copies = page.images("[data-group='0'] figure")
    page.press(*[Keys.RIGHT] * len(page.images("main > :nth-of-type(1) > figure")), Keys.RIGHT)
    page.press(Keys.RIGHT, "o", "k", "d")
    pair = page.images("[data-group='1'] figure")
    tally = page.find("#tally").text
    assert tally == "2 kept, 1 changed, 3 dropped. Not yet saved as a table."

    chromium.refresh()
    assert page.find("#tally").text == tally
    chromium.switch_to.new_window("tab")
    page.open()
    page.click("#reset")
    page.press("u", "s")
    expected = folders | {names[wrong]: CLASSES[2]}
    for image in copies[0], copies[1], pair[1]:
        del expected[names[image]]
    assert labels_by_name(labels=page.saved()) == expected


def test_several_labels_are_mended(chromium, run):
    marks = np.random.default_rng(1).integers(0, 2, (COUNT, 3))
    table(["red", "=green", "a,b"], enumerate(marks), images=photos(marks))
    run(TRAIN)
    page = Page(chromium, run)
    changed, dropped = page.images()[:2]
    page.press(Keys.RIGHT, "c", Keys.TAB, Keys.SPACE, Keys.ENTER, Keys.RIGHT, "d", "s")
    marks[changed, 1] ^= 1
    data = gn.read_dataset("photos", labels=page.saved())
    assert data.y.tolist() == np.delete(marks, dropped, axis=0).tolist()
    run(f"{TRAIN} --labels reviewed.csv")
    assert gn.load("model").classes_.tolist() == ["red", "=green", "a,b"]


@pytest.mark.parametrize("columns", [["age"], ["x", "y"]])
def test_real_targets_are_mended_and_the_rest_keep_every_digit(chromium, run, columns):
    shares = np.random.default_rng(1).uniform(size=(COUNT, 3))
    values = (shares[:, :2] - 0.5) / 3e6 if len(columns) > 1 else (100 * shares[:, :1]).round()
    table(columns, enumerate(values), images=photos(shares, len(columns)))
    run(f"{TRAIN} --task regress")
    page = Page(chromium, run)
    changed = page.images()[0]
    page.press(Keys.RIGHT, "c", Keys.BACKSPACE, "-", Keys.ENTER)
    assert page.find("#tally").text.startswith("0 kept, 0 changed")
    page.press("42", Keys.ENTER, "s")
    values[changed, 0] = -42
    assert gn.read_dataset("photos", labels=page.saved()).y.tolist() == values.squeeze().tolist()
    run(f"{TRAIN} --labels reviewed.csv")
    assert isinstance(gn.load("model"), gn.Regressor)
