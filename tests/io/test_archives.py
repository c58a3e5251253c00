import concurrent.futures
import functools
import hashlib
import http.server
import json
import threading
import zipfile

import pytest

from tst_jax import InputError
from tst_jax.io import archives

CONTENT = b"@targetlabel true\n@data\n1,2:3\n"


class LikeZenodo(http.server.SimpleHTTPRequestHandler):
    refusals = asked = None

    def do_GET(self):
        self.asked.append(self.path)
        if self.headers["User-Agent"].startswith("python-"):
            return self.send_error(403)
        if not self.refusals:
            return super().do_GET()
        self.send_response(self.refusals.pop())
        self.send_header("Retry-After", "7")
        return self.end_headers()


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that stands in for both archives."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(LikeZenodo, directory=folder)
    monkeypatch.setattr(LikeZenodo, "refusals", [])
    monkeypatch.setattr(LikeZenodo, "asked", [])
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(archives, "ZENODO_URL", url + "/{record}")
        monkeypatch.setattr(archives, "UEA_URL", url + "/{name}.zip")
        monkeypatch.setenv("TST_CACHE_DIR", str(tmp_path / "cache"))
        listed = [
            {
                "key": f"IEEEPPG_{part}.ts",
                "checksum": f"md5:{hashlib.md5(CONTENT).hexdigest()}",
                "links": {"self": f"{url}/{part}"},
            }
            for part in ("TRAIN", "TEST")
        ]
        (folder / "3902710").write_text(json.dumps({"files": listed}))
        for part in ("TRAIN", "TEST"):
            (folder / part).write_bytes(CONTENT)
        yield folder
        server.shutdown()


def test_a_download_shows_progress_and_is_cached(served, capsys):
    paths = archives.locate("IEEEPPG")
    assert [path.read_bytes() for path in paths] == [CONTENT] * 2
    assert "100%" in capsys.readouterr().err
    (served / "TRAIN").unlink()
    assert archives.locate("IEEEPPG") == paths


def test_a_download_has_the_permissions_of_any_new_file(served):
    assert archives.locate("IEEEPPG")[0].stat().st_mode == (served / "TRAIN").stat().st_mode


def test_a_server_that_stays_busy_is_given_up(served, monkeypatch):
    waits = []
    monkeypatch.setattr("time.sleep", waits.append)
    LikeZenodo.refusals += [503] * 10
    with pytest.raises(InputError, match="503"):
        archives.locate("IEEEPPG")
    assert len(waits) == len(archives.PAUSES)


def test_a_corrupt_download_leaves_nothing(served, tmp_path):
    (served / "TEST").write_bytes(CONTENT[:-3])
    with pytest.raises(InputError, match="MD5 hash"):
        archives.locate("IEEEPPG")
    assert not list((tmp_path / "cache/data").iterdir())


def test_only_the_two_splits_are_taken_from_a_zip(served):
    with zipfile.ZipFile(served / "Heartbeat.zip", "w") as archive:
        for name in ("in/Heartbeat_TRAIN.ts", "Heartbeat_TEST.ts", "../other.ts"):
            archive.writestr(name, CONTENT)
    train, test = archives.locate("Heartbeat")
    assert sorted(train.parents[1].rglob("*.ts")) == [test, train]


def test_without_a_download_the_message_says_what_to_put_where(served, tmp_path):
    with pytest.raises(
        InputError,
        match=r"Get Heartbeat_TRAIN.ts and Heartbeat_TEST.ts from .* put them in "
        rf"{tmp_path}/Heartbeat",
    ):
        archives.locate("Heartbeat", str(tmp_path))


def test_the_order_of_look_up(tmp_path, monkeypatch):
    assert "sktime" in archives.locate("JapaneseVowels")[0].parts
    for root in ("variable", "key"):
        (tmp_path / root / "JapaneseVowels").mkdir(parents=True)
        (tmp_path / root / "JapaneseVowels/JapaneseVowels.csv").touch()
    monkeypatch.setenv("TST_DATA_DIR", str(tmp_path / "variable"))
    assert archives.locate("JapaneseVowels") == (
        tmp_path / "variable/JapaneseVowels/JapaneseVowels.csv",
        None,
    )
    assert "key" in archives.locate("JapaneseVowels", str(tmp_path / "key"))[0].parts


def test_a_busy_server_is_asked_again_when_it_says(served, monkeypatch):
    waits = []
    monkeypatch.setattr("time.sleep", waits.append)
    LikeZenodo.refusals += [503, 429]
    assert archives.locate("IEEEPPG")[0].read_bytes() == CONTENT
    assert waits == [7, 7]


def test_a_failure_points_to_the_records_page(served):
    (served / "3902710").unlink()
    with pytest.raises(InputError, match=r"from https://zenodo.org/records/3902710 ") as failure:
        archives.locate("IEEEPPG")
    assert "127.0.0.1" not in str(failure.value)


def test_hosts_that_share_a_folder_download_once(served):
    with concurrent.futures.ThreadPoolExecutor(4) as hosts:
        assert len(set(hosts.map(archives.locate, ["IEEEPPG"] * 4))) == 1
    assert LikeZenodo.asked == ["/3902710", "/TRAIN", "/TEST"]


def test_a_uea_set_comes_from_zenodo_too(served):
    record = (served / "3902710").read_text().replace("IEEEPPG", "Handwriting")
    (served / "11206227").write_text(record)
    assert archives.locate("Handwriting")[1].read_bytes() == CONTENT


def test_a_set_that_no_archive_has_is_not_asked_for(served, tmp_path):
    with pytest.raises(InputError, match="cannot download it") as failure:
        archives.locate("Weather", str(tmp_path))
    assert f"save it as {tmp_path / 'Weather' / 'Weather.csv'}," in str(failure.value)
    assert not LikeZenodo.asked


def test_an_unknown_name_is_promised_no_address(served):
    with pytest.raises(InputError, match=r"Check the name.* Put Tides.csv, or") as failure:
        archives.locate("Tides")
    assert "Tides.zip" not in str(failure.value)
