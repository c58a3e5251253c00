import json
import shutil

import pytest

import tst_jax
from tests import support


def test_the_page_renders_offline_and_users_text_stays_text(classifier_run):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    requests, dialogs = [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium,
            args=["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"],
        )
        page = browser.new_page(bypass_csp=True)  # the escaping must hold by itself
        page.on("request", lambda request: requests.append(request.url))
        page.on("dialog", lambda dialog: dialogs.append(dialog.dismiss()))
        page.goto((classifier_run / "report.html").as_uri())
        assert (
            page.evaluate("[...document.images].map(image => image.naturalWidth > 300)")
            == [True] * 7
        )
        assert page.evaluate("document.scripts.length") == 0
        assert "<script>alert(1)</script>" in page.inner_text("body")
        browser.close()
    assert not dialogs
    assert [url for url in requests if not url.startswith("data:")] == [
        (classifier_run / "report.html").as_uri()
    ]


def test_a_failed_report_does_not_cost_the_model(classifier_run, tmp_path, monkeypatch):
    workdir = shutil.copytree(
        classifier_run, tmp_path / "run", ignore=shutil.ignore_patterns("report.html", "model")
    )
    monkeypatch.setattr("tst_jax.report.render", lambda *_: 1 / 0)
    tst_jax.train(str(workdir / "config.json"), workdir=workdir)
    x, y = support.labelled(seed=1)
    assert (tst_jax.load(workdir).predict(x) == y).mean() == json.loads(
        (workdir / "metrics.json").read_text()
    )["test"]["accuracy"]
    assert not (workdir / "report.html").exists()


def test_scalars_go_to_tensorboard(classifier_run):
    pytest.importorskip("tensorboardX")
    (events,) = (classifier_run / "tensorboard").iterdir()
    assert events.read_bytes().count(b"pretrain/validation_loss") == 2
