import functools
import hashlib
import http.server
import json
import threading
import zipfile

import pytest

from tst_jax import InputError
from tst_jax.formats import archives

CONTENT = b"@targetlabel true\n@data\n1,2:3\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that stands in for both archives."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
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
