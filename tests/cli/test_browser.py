"""Reports in Chromium, at the widths of a desktop and of a phone."""

import base64
import contextlib
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import torchshp
from torchshp.cli import main

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="There is no Chromium on PATH.")

HOSTILE = "</script><img src=x onerror=alert(1)>$a$"
LONG = "the_mean_temperature_of_the_cooling_water_at_the_inlet_of_stage_{}_in_kelvin"
LEVELS = ["stainless steel of the grade 316L, annealed", HOSTILE, "tin"]

# Each gives a list of faults.
LAYOUT = """() => {
  const faults = [];
  if (document.documentElement.scrollWidth > innerWidth) faults.push("the page scrolls sideways");
  const shown = [...document.querySelectorAll("h1, h2, h3, p, li, th, td, label, img, input, svg, .bar i")]
    .filter((each) => each.checkVisibility()).map((each) => [each, each.getBoundingClientRect()]);
  for (const [each, box] of shown) {
    if (!each.closest(".wide") && (box.left < 0 || box.right > innerWidth)) faults.push("outside: " + each.outerHTML);
    if (each.tagName !== "svg" && each.scrollWidth > each.clientWidth + 1) faults.push("clipped: " + each.outerHTML);
    if (each.tagName === "IMG" && !(each.naturalWidth && box.width >= 260)) faults.push("illegible: " + each.alt);
    for (const [other, its] of shown) {
      const across = Math.min(box.right, its.right) - Math.max(box.left, its.left);
      const down = Math.min(box.bottom, its.bottom) - Math.max(box.top, its.top);
      const areKin = each.contains(other) || other.contains(each) || each.closest(".bar")?.contains(other);
      if (across > 1 && down > 1 && !areKin) faults.push("overlap: " + each.outerHTML + other.outerHTML);
    }
  }
  return faults.map((fault) => fault.slice(0, 200));
}"""
LABELS = """(source) => {
  document.body.innerHTML = source;
  const frame = document.querySelector("svg").getBoundingClientRect();
  const labels = [...document.querySelectorAll("text")].map((each) => [each.textContent, each.getBoundingClientRect()]);
  const inset = (a, b, by) => a.left + by > b.left && a.right - by < b.right
    && a.top + by > b.top && a.bottom - by < b.bottom;
  const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
  return labels.filter(([, box], i) => !inset(box, frame, 2) || labels.slice(0, i).some(([, its]) => meet(box, its)))
    .map(([text]) => text);
}"""


def of_many_inputs():
    x = pd.DataFrame(np.random.default_rng(0).random((70, 29)) * 1e5, columns=map(LONG.format, range(29)))
    y = (x.iloc[:, 0] / 3e4).apply(np.sin) + x.iloc[:, 1] / 1e5 + np.arange(70) % 3
    y[5] += 9
    return torchshp.GPModel(x.assign(**{HOSTILE: np.resize(LEVELS, 70)}), y, nugget=1e-3), [LONG.format("y")]


def of_many_outputs():
    x = pd.DataFrame(np.random.default_rng(0).random((16, 2)), columns=["a", "b"])
    y = np.sin(np.arange(1, 15)[:, None] * x["a"].to_numpy()) + x["b"].to_numpy()
    return torchshp.GPModel(x, y), [HOSTILE, *map(LONG.format, range(13))]


def of_a_field():
    x = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=[LONG.format(1), HOSTILE])
    t = np.linspace(0, 1, 40)
    return torchshp.FieldModel(x, np.exp(-x.to_numpy()[:, :1] * t) + x.to_numpy()[:, 1:] * t), ["field"]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


def write_report(make, folder):
    model, outputs = make()
    model.fit()
    model.metadata["command_line"] = {"outputs": outputs}
    model.save(folder / "model.shp")
    with contextlib.chdir(folder):
        assert main(["report", "model.shp", "--quick", "--output", outputs[0]]) == 0
    return model, (folder / "report.html").as_uri()


def assert_sliders_agree(page, model):
    """Every input is moved, by its slider and then by typing."""
    figure = page.locator(".explorer").first
    figure.wait_for()
    controls = dict(zip(figure.locator("label span").all_text_contents(), figure.locator(".slider").all(), strict=True))
    generator = np.random.default_rng(0)
    assert set(controls) == set(model.input_names)
    for is_typed in (False, True):
        point = {}
        for name, control in controls.items():
            kind, box = model.space[name], control.locator(".value")
            if isinstance(kind, torchshp.Category):
                point[name] = str(generator.choice(kind.levels))
                box.select_option(label=point[name])
                continue
            if is_typed:
                box.fill(f"{generator.uniform(kind.lower, kind.upper):.7g}")
            else:
                control.locator("[type=range]").fill(str(generator.integers(1001)))
            point[name] = float(box.input_value())
        prediction = model.predict(point)
        values = prediction.std, prediction.mean, *prediction.interval()
        std, *expected = (float((each[0] if model.batch_shape else each).flatten()[-1]) for each in values)
        shown = [float(figure.locator(f".reading .{name}").text_content()) for name in ("mean", "lower", "upper")]
        assert shown == pytest.approx(expected, abs=0.1 * std + 1e-6)


def assert_sorts(page):
    column = page.locator(".sortable tbody td:nth-child(4)")
    for is_descending in (False, True):
        page.get_by_role("button", name="RMSE").click()
        errors = list(map(float, column.all_text_contents()))
        assert len(set(errors)) == 14 and errors == sorted(errors, reverse=is_descending)


@pytest.mark.parametrize("make", [of_many_inputs, of_many_outputs, of_a_field])
def test_a_report_works_and_nothing_is_clipped_or_overlaps(make, browser, tmp_path):
    model, address = write_report(make, tmp_path)
    page = browser.new_page()
    complaints, requests = [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: complaints.append(complaint))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    assert_sliders_agree(page, model)
    if model.batch_shape:
        assert_sorts(page)
    for summary in page.locator("summary").all():
        summary.click()
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("scrollTo(0, 0)")
        assert page.evaluate(LAYOUT) == []
    page.locator(".explorer").first.locator(".slider").last.scroll_into_view_if_needed()
    assert 0 <= page.locator(".reading").first.bounding_box()["y"] < 800
    assert complaints == [] and [url for url in requests if not url.startswith("data:")] == [address]

    blank = browser.new_page()
    for picture in page.locator("img").all():
        assert blank.evaluate(LABELS, base64.b64decode(picture.get_attribute("src").partition(",")[2]).decode()) == []

    plain = browser.new_page(java_script_enabled=False)
    plain.goto(address)
    text = plain.inner_text("main")
    assert HOSTILE in text and "Try it" not in text and "lengthscale" not in text
    assert text.index("Suspect runs") < text.index("Each input's share")
    assert ("The run at index 5 gave" in text) == (make is of_many_inputs)
