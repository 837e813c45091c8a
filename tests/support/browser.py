"""Headless Chromium, for the pages that bidtree writes."""

import json
import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)

# Runs before the page's own script, and notes the words that each chart paints.
_NOTE_PAINTED_WORDS = """
const paint = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
  (this.canvas.words ??= []).push(text);
  paint.call(this, text, ...place);
};
"""

# Axes, grid and words are grey, so a pixel with colour in it belongs to the data.
_CHARTS = """
return [...document.querySelectorAll(`${arguments[0]} figure`)].map((figure) => {
  const canvas = figure.querySelector("canvas");
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let coloured = 0;
  for (let n = 0; n < data.length; n += 4) {
    coloured += data[n + 3] > 128 && Math.abs(data[n] - data[n + 2]) > 60;
  }
  return [figure.querySelector("figcaption").textContent, { coloured, words: canvas.words }];
});
"""


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, path, width=1200):
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        self.driver.get("about:blank")
        self.console()
        self.requests()
        self.driver.get(path.as_uri())

    def console(self):
        return self.driver.get_log("browser")

    def requests(self):
        events = [json.loads(e["message"])["message"] for e in self.driver.get_log("performance")]
        sent = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
        return [url for each in sent if not (url := each["request"]["url"]).startswith("data:")]

    def charts(self, within="main"):
        """By title: how many pixels of data each has, and its painted words."""
        return dict(self.driver.execute_script(_CHARTS, within))

    def find(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def text(self, selector):
        return "\n".join(element.text for element in self.find(selector))

    def picker(self, name):
        return Select(self.find(f"select#{name}")[0])

    def scrolls_sideways(self):
        script = "const page = document.documentElement; return page.scrollWidth > page.clientWidth"
        return self.driver.execute_script(script)


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program or not (driver_program := shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not both on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in (*_FLAGS, *(["--no-sandbox"] if os.geteuid() == 0 else [])):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver_program)) as driver:
        # No tree in the tests is in this zone, so a time shown in the browser's would be noticed.
        driver.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Kathmandu"})
        script = {"source": _NOTE_PAINTED_WORDS}
        driver.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", script)
        yield Browser(driver)
