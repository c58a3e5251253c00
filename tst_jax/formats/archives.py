"""Named data sets: on disk, bundled with sktime, or downloaded from their archives."""

import importlib.util
import logging
import os
import re
import shutil
import tempfile
import zipfile
from pathlib import Path

from tst_jax import files
from tst_jax.errors import InputError

log = logging.getLogger(__name__)

ZENODO_URL = "https://zenodo.org/api/records/{record}"
UEA_URL = "https://timeseriesclassification.com/aeon-toolkit/{name}.zip"
ZENODO_RECORDS = {
    "AppliancesEnergy": 3902637,
    "BeijingPM10Quality": 3902667,
    "BeijingPM25Quality": 3902671,
    "BenzeneConcentration": 3902673,
    "IEEEPPG": 3902710,
    "LiveFuelMoistureContent": 4632439,
}
# Single tables: address and SHA-256.
TABLES = {
    "ETTh1": (
        "https://raw.githubusercontent.com/zhouhaoyi/ETDataset/main/ETT-small/ETTh1.csv",
        "f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066",
    )
}
EXTENSIONS = ("ts", "arff", "tsv", "npz", "npy", "csv", "parquet", "xlsx")
TIMEOUT_SECONDS = 30


def locate(name: str, root: str | None = None) -> tuple[Path, Path | None]:
    """The training file of a named data set, and its test file unless it is a single table."""
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"{name!r} is not the name of a data set. Pass a file with --data.")
    cache = files.cache_folder() / "data"
    home = Path(root or os.environ.get("TST_DATA_DIR") or cache).expanduser()
    sktime = importlib.util.find_spec("sktime")
    bundled = [Path(sktime.origin).parent / "datasets" / "data"] if sktime and sktime.origin else []
    for folder in (home, *bundled, cache):
        if found := _files(folder / name, name):
            return found
    try:
        _download(name, cache / name)
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        wanted = f"{name}.csv" if name in TABLES else f"{name}_TRAIN.ts and {name}_TEST.ts"
        raise InputError(
            f"{name} is not in {home}, and downloading it failed ({str(error)[:120]}).\n"
            f"Get {wanted} from {_address(name)} and put them in {home / name}, "
            "or set TST_DATA_DIR to the folder that holds the data sets."
        ) from None
    return locate(name, str(cache))


def _files(folder: Path, name: str) -> tuple[Path, Path | None] | None:
    def first(stem: str) -> Path | None:
        paths = (
            folder / f"{stem}.{ext}{packed}" for ext in EXTENSIONS for packed in ("", ".gz", ".zip")
        )
        return next((path for path in paths if path.is_file()), None)

    train = first(f"{name}_TRAIN") or first(name)
    return (train, first(f"{name}_TEST")) if train else None


def _address(name: str) -> str:
    if name in ZENODO_RECORDS:
        return ZENODO_URL.format(record=ZENODO_RECORDS[name])
    return TABLES[name][0] if name in TABLES else UEA_URL.format(name=name)


def _download(name: str, folder: Path) -> None:
    """Fills a scratch folder and renames it, so that a data set is there whole or not at all."""
    import requests

    folder.parent.mkdir(parents=True, exist_ok=True)
    splits = [f"{name}_TRAIN.ts", f"{name}_TEST.ts"]
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".partial-") as scratch:
        staged = Path(scratch) / name
        staged.mkdir()
        if name in TABLES:
            _fetch(_address(name), f"sha256:{TABLES[name][1]}", staged / f"{name}.csv")
        elif name in ZENODO_RECORDS:
            record = requests.get(_address(name), timeout=TIMEOUT_SECONDS)
            record.raise_for_status()
            listed = {entry["key"]: entry for entry in record.json()["files"]}
            for split in splits:
                _fetch(listed[split]["links"]["self"], listed[split]["checksum"], staged / split)
        else:  # the UEA publishes no hashes; unpacking checks the zip's own checksums
            _fetch(_address(name), None, Path(scratch) / "archive.zip")
            with zipfile.ZipFile(Path(scratch) / "archive.zip") as archive:
                members = {Path(member).name: member for member in archive.namelist()}
                for split in splits:
                    with (
                        archive.open(members[split]) as source,
                        (staged / split).open("wb") as target,
                    ):
                        shutil.copyfileobj(source, target)
        if not _files(folder, name):  # another process may have been faster
            staged.rename(folder)


def _fetch(url: str, checksum: str | None, target: Path) -> None:
    import pooch

    log.info("Downloading %s", url)
    pooch.get_logger().setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(progressbar=True, timeout=TIMEOUT_SECONDS, chunk_size=2**16)
    pooch.retrieve(url, checksum, target.name, target.parent, downloader=downloader)
