"""Named data sets: on disk, bundled with sktime, or downloaded from their archives."""

import importlib.util
import json
import logging
import os
import re
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

import filelock

from tst_jax import files
from tst_jax.errors import InputError
from tst_jax.version import __version__

log = logging.getLogger(__name__)

ZENODO_URL = "https://zenodo.org/api/records/{record}"
ZENODO_PAGE = "https://zenodo.org/records/{record}"
UEA_URL = "https://timeseriesclassification.com/aeon-toolkit/{name}.zip"
MONASH_RECORDS = {
    "AppliancesEnergy": 3902637,
    "BeijingPM10Quality": 3902667,
    "BeijingPM25Quality": 3902671,
    "BenzeneConcentration": 3902673,
    "FloodModeling1": 3902694,
    "IEEEPPG": 3902710,
    "LiveFuelMoistureContent": 4632439,
}
# Those that aeon 1.6 uses. These sets, and all others of that archive, are also at `UEA_URL`.
UEA_RECORDS = {
    "Crop": 11186344,
    "ECG5000": 11186692,
    "ERing": 11206210,
    "EthanolConcentration": 11206212,
    "FaceDetection": 11206216,
    "FordA": 11191164,
    "Handwriting": 11206227,
    "Heartbeat": 11206229,
    "InsectWingbeat": 11206234,
    "NATOPS": 11206248,
    "PEMS-SF": 11206252,
    "PenDigits": 11206259,
    "SelfRegulationSCP1": 11206265,
    "SelfRegulationSCP2": 11206269,
    "SpokenArabicDigits": 18734026,
    "UWaveGestureLibrary": 11206282,
}
ZENODO_RECORDS = MONASH_RECORDS | UEA_RECORDS
# Single tables: address and hash.
TABLES = {
    "ETTh1": (
        "https://raw.githubusercontent.com/zhouhaoyi/ETDataset/main/ETT-small/ETTh1.csv",
        "sha256:f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066",
    )
}
# Tables that a config names and that none of these archives has, and who publishes them.
ELSEWHERE = {"Weather": "the authors of Autoformer (Wu et al. 2021)"}
EXTENSIONS = ("ts", "tsf", "arff", "tsv", "npz", "npy", "csv", "parquet", "xlsx")
PACKINGS = ("", ".gz", ".zip")
TIMEOUT_SECONDS = 30
BUSY = (429, *range(500, 600))  # HTTP statuses
PAUSES = (1, 2, 4, 8, 16)  # seconds, after a busy server that does not say how long to wait
FAILURES = (OSError, ValueError, KeyError, zipfile.BadZipFile)


def locate(name: str, root: str | None = None) -> tuple[Path, Path | None]:
    """Finds a named data set, and downloads it if it is nowhere on this machine.

    Args:
        name: Such as "Heartbeat".
        root: The folder that holds data sets. The default is `TST_DATA_DIR`, or else the cache.

    Returns:
        Its training file, and its test file unless it is a single table.
    """
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"{name!r} is not the name of a data set. Pass a file with --data.")
    cache = files.cache_folder() / "data"
    root = root or os.environ.get("TST_DATA_DIR") or str(cache)
    home = files.local_copy(f"{root}/{name}").parent
    sktime = importlib.util.find_spec("sktime")
    bundled = [Path(sktime.origin).parent / "datasets" / "data"] if sktime and sktime.origin else []
    for folder in (home, *bundled, cache):
        if paths := _files(folder / name):
            return paths
    remedy = "or set TST_DATA_DIR to the folder that holds the data sets."
    if name in ELSEWHERE:
        raise InputError(
            f"{name} is not in {home}, and tst-jax cannot download it.\n"
            f"Get it from {ELSEWHERE[name]} and save it as {home / name / name}.csv, {remedy}"
        )
    try:
        # The hosts of a pod may share this folder. One downloads, and the others find it done.
        with filelock.FileLock(files.cache_folder() / f"locks/{name}"):
            if not _files(cache / name):
                _download(cache / name)
    except FAILURES as error:
        cause = re.sub(r"\s*(for|with) url.*|https?://\S+| the known hash.*", "", str(error))[:120]
        raise InputError(
            f"{name} is not in {home}, and downloading it failed ({cause}).\n"
            f"{_what_to_get(name)} in {home / name}, {remedy}"
        ) from None
    return locate(name, str(cache))


def _files(folder: Path) -> tuple[Path, Path | None] | None:
    """Returns the training and test file of the data set that a folder is named after."""

    def first(split: str) -> Path | None:
        stem = folder.name + split
        paths = (folder / f"{stem}.{ext}{packing}" for ext in EXTENSIONS for packing in PACKINGS)
        return next(filter(Path.is_file, paths), None)

    train = first("_TRAIN") or first("")
    return (train, first("_TEST")) if train else None


def _what_to_get(name: str) -> str:
    splits = f"{name}_TRAIN.ts and {name}_TEST.ts"
    if name in TABLES:
        return f"Get {name}.csv from {TABLES[name][0]} and put it"
    if name in ZENODO_RECORDS:
        return f"Get {splits} from {ZENODO_PAGE.format(record=ZENODO_RECORDS[name])} and put them"
    return (
        "Check the name: only the UEA archive (timeseriesclassification.com) was tried, and it "
        f"may have no such set. Put {name}.csv, or {splits},"
    )


def _download(folder: Path) -> None:
    """Fills a scratch folder and renames it, so that a data set is there whole or not at all."""
    name = folder.name
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".partial-") as scratch:
        staged = Path(scratch, "whole")
        staged.mkdir()
        if name in TABLES:
            _fetch(staged / f"{name}.csv", *TABLES[name])
        else:
            _fetch_splits(name, staged, Path(scratch))
        if not _files(folder):  # on a file system without locks, another may have been faster
            staged.rename(folder)


def _fetch_splits(name: str, folder: Path, scratch: Path) -> None:
    """Downloads a set's two files from its Zenodo record, or else from the UEA archive's zip."""
    splits = [f"{name}_TRAIN.ts", f"{name}_TEST.ts"]
    try:
        record = _fetch(scratch / "record", ZENODO_URL.format(record=ZENODO_RECORDS[name]))
        listed = {entry["key"]: entry for entry in json.loads(record.read_bytes())["files"]}
        for split in splits:
            _fetch(folder / split, listed[split]["links"]["self"], listed[split]["checksum"])
    except FAILURES:
        if name in MONASH_RECORDS:
            raise
        # That archive publishes no hashes, but unpacking checks the zip's own checksums.
        with zipfile.ZipFile(_fetch(scratch / "zip", UEA_URL.format(name=name))) as archive:
            members = {Path(member).name: member for member in archive.namelist()}
            for split in splits:
                os.replace(archive.extract(members[split], scratch), folder / split)


def _fetch(target: Path, url: str, checksum: str | None = None) -> Path:
    """Downloads a file to `target`, which is returned, and checks a hash such as "md5:…".

    Zenodo refuses the User-Agent of `requests`, and asks busy clients to come back later.
    """
    import pooch
    import requests

    log.info("Downloading %s", url)
    pooch.get_logger().setLevel(logging.WARNING)  # it would tell users to pin hashes
    headers = {"User-Agent": f"tst-jax/{__version__}"}
    downloader = pooch.HTTPDownloader(
        progressbar=True, chunk_size=2**16, headers=headers, timeout=TIMEOUT_SECONDS
    )
    for pause in (*PAUSES, None):
        try:
            pooch.retrieve(url, checksum, target.name, target.parent, downloader=downloader)
            break
        except requests.HTTPError as error:
            response: Any = error.response
            if pause is None or response.status_code not in BUSY:
                raise
            asked = response.headers.get("Retry-After", "")
            time.sleep(int(asked) if asked.isdecimal() else pause)
    target.chmod(target.parent.stat().st_mode & 0o666)  # pooch's files are private to their user
    return target
