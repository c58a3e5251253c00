"""The .ts and .arff readers."""

import gzip
import os
import re

import numpy as np
import pytest

from tests.io.written import as_bytes
from tst_jax import InputError
from tst_jax.io import panels
from tst_jax.io.read import read
from tst_jax.io.schema import Schema

MUTATIONS = int(os.environ.get("TST_FUZZ_CASES", 300))  # raise it for a long fuzzing run
HEADER = "@classLabel true a b\n@data\n"


def random_panel(rng):
    channels = rng.integers(1, 4)
    samples = [
        rng.normal(size=(rng.integers(1, 7), channels)) * 10.0 ** rng.integers(-8, 9)
        for _ in range(rng.integers(1, 6))
    ]
    for sample in samples:
        sample[:-1][rng.random(sample[:-1].shape) < 0.2] = np.nan
    return samples, rng.choice(["007", "NA", "é", "Walk", "walk"], len(samples)).tolist()


def spell(value):
    return "?" if np.isnan(value) else repr(float(value))


def ts_text(samples, labels, stamps=False):
    def run(values):
        return ",".join(
            f"(2020-01-01 {t:02}:00:00,{spell(v)})" if stamps else spell(v)
            for t, v in enumerate(values)
        )

    lines = [
        ":".join([*map(run, sample.T), label])
        for sample, label in zip(samples, labels, strict=True)
    ]
    return "\n".join(
        [
            f"@timeStamps {stamps}",
            f"@classLabel true {' '.join(sorted(set(labels)))}",
            "@data",
            *lines,
            "",
        ]
    )


def arff_text(samples, labels):
    length = max(map(len, samples))
    lines = [
        "@relation r",
        "@attribute x relational",
        *(f"@attribute t{i} numeric" for i in range(length)),
        "@end x",
    ]
    lines += [
        "@attribute c {" + ",".join(f"'{label}'" for label in sorted(set(labels))) + "}",
        "@data",
    ]
    for sample, label in zip(samples, labels, strict=True):
        runs = (",".join([*map(spell, run), *"?" * (length - len(run))]) for run in sample.T)
        lines.append("'" + "\\n".join(runs) + f"','{label}'")
    return "\n".join(lines) + "\n"


WRITERS = {
    "plain.ts": ts_text,
    "stamped.ts": lambda *panel: ts_text(*panel, stamps=True),
    "x.arff": arff_text,
}


def written(folder, name, text):
    (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
def test_round_trip_and_refilling(tmp_path, monkeypatch, name):
    monkeypatch.setattr(panels, "BLOCK_CHARACTERS", 150)  # several blocks
    for seed in range(40):
        samples, labels = random_panel(np.random.default_rng(seed))
        source = read(written(tmp_path, name, WRITERS[name](samples, labels)))
        series = source.series
        assert series.targets.tolist() == labels
        for own, length, sample in zip(series.values, series.lengths, samples, strict=True):
            np.testing.assert_array_equal(own[:length], sample)
        filled = np.where(
            np.isnan(series.values),
            np.arange(series.values.size).reshape(series.values.shape),
            series.values,
        )
        again = read(written(tmp_path, name, as_bytes(source.filled_file(filled, tmp_path / name))))
        for own, expected, length in zip(again.series.values, filled, series.lengths, strict=True):
            np.testing.assert_array_equal(own[:length], expected[:length])


@pytest.mark.parametrize("name", WRITERS)
def test_mutated_files_give_data_or_a_clear_error(tmp_path, name):
    pieces = [bytes([c]) for c in b",:()?'\"\\\n\r @#%{}-.e09\x00\xff"] + [
        b"",
        b"inf",
        b"@data\n",
        b"\\n",
        b"@seriesLength 99999999999\n",
        b"):",
    ]
    outcomes = set()
    for seed in range(MUTATIONS):
        rng = np.random.default_rng(seed)
        data = WRITERS[name](*random_panel(rng)).encode()
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(data) + 1)
            data = (
                data[:at]
                + pieces[rng.integers(len(pieces))]
                + data[at + rng.choice([0, 1, 1, 5, 10_000]) :]
            )
        try:
            series = read(written(tmp_path, name, data)).series
            assert not np.isinf(series.values).any()
            assert series.lengths.min() >= 1
            assert series.targets is None or len(series.targets) == len(series)
            outcomes.add("data")
        except InputError as error:
            assert name in str(error), (seed, data)
            outcomes.add("error")
    assert outcomes == {"data", "error"}


def test_every_sample_file_matches_a_plain_reading(shared):
    paths = sorted((shared / "formats").glob("*.ts"))
    assert len(paths) == 19
    for path in paths:
        text = re.sub(
            r"\([^,]*,([^)]*)\)", r"\1", re.split("(?i)@data", path.read_text("utf-8-sig"))[1]
        )
        rows = [line.split(":") for line in text.split()]
        series = read(path).series
        assert len(series) == len(rows)
        assert (series.targets is None) == (path.name == "Unlabelled.ts")
        for i, row in enumerate(rows):
            if series.targets is not None:
                assert series.targets[i] == type(series.targets[i])(row.pop())
            expected = np.array([run.replace("?", "nan").split(",") for run in row], float).T
            np.testing.assert_array_equal(
                series.values[i, : series.lengths[i]], expected, err_msg=path.name
            )


def test_the_real_pm25_file(shared):
    series = read(shared / "data/BeijingPM25Quality/BeijingPM25Quality_TRAIN.ts.gz").series
    assert (series.values.shape, np.isnan(series.values).sum()) == ((11918, 24, 9), 27551)
    assert series.targets.mean() == pytest.approx(144.9623, abs=1e-4)
    assert series.times.max() == np.datetime64("2015-12-31T23")


def test_channels_of_unequal_length_or_with_their_own_times(tmp_path):
    np.testing.assert_array_equal(
        read(written(tmp_path, "x.ts", HEADER + "1,2:3:a")).series.values, [[[1, 3], [2, np.nan]]]
    )
    series = read(
        written(tmp_path, "x.ts", "@timestamps true\n" + HEADER + "(0,1),(10,2):(2,3),(10,4):a")
    ).series
    assert series.times.tolist() == [[0, 2, 4, 6, 8, 10]]
    expected = [[1, np.nan], [np.nan, 3], *[[np.nan, np.nan]] * 3, [2, 4]]
    np.testing.assert_array_equal(series.values[0], expected)


@pytest.mark.parametrize(
    "lines",
    [
        "@timestamps true\n" + HEADER + "(0,1),(2,{}),(4,3):(0,{}),(3,5):a\n",
        "@timestamps true\n" + HEADER + "(0, 1), (1, {}) : (0, {}), (1, 5) : a\n",
        "@timestamps true\n" + HEADER + "(x,1),(y,{}):(x,{}):a\n",
        "@classLabel false\n@data\n1,2,{}\r\n3,{},4\r\n",
    ],
    ids=["own times", "spaces", "names", "line end"],
)
@pytest.mark.parametrize("gap", ["?", ""])
def test_a_gap_is_filled_where_it_stands(tmp_path, lines, gap):
    path = written(tmp_path, "x.ts", lines.format(gap, gap))
    source = read(path)
    content = source.filled_file(np.nan_to_num(source.series.values, nan=7), path)
    assert as_bytes(content).decode() == lines.format(7, 7)


def test_a_channel_with_its_own_times_loses_no_value_to_a_repeated_one(tmp_path):
    text = "@timestamps true\n" + HEADER + "(0,1),(0,2):(0,3),(1,4):a"
    with pytest.raises(InputError, match="line 4: the timestamps of a channel repeat"):
        read(written(tmp_path, "x.ts", text))


def test_a_code_for_the_channel_of_a_tsf(tmp_path):
    path = written(tmp_path, "x.tsf", "@attribute name string\n@data\na:1,-5,3\n")
    series = read(path, Schema(missing_value=("value=-5",))).series
    np.testing.assert_array_equal(series.values.ravel(), [1, np.nan, 3])


def test_flat_arff_and_a_sentinel(tmp_path):
    text = "@relation r\n@attribute a numeric\n@attribute b numeric\n@attribute c {x,'y, z'}\n"
    text += "@data\n-9,2,x\n3,4,'y, z'\n"
    series = read(written(tmp_path, "x.arff", text), Schema(missing_value=("-9",))).series
    np.testing.assert_array_equal(series.values[..., 0], [[np.nan, 2], [3, 4]])
    assert series.targets.tolist() == ["x", "y, z"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1,2:3,4:a\n1,2:3,", "line 4: it has 1 channels where 2 .* cut off"),
        (HEADER + "1,x2:a\n1,2:b", "line 3: 'x2' is not a number"),
        (HEADER + "1,-inf:a", "line 3: a value is infinite"),
        (HEADER + "1,2:c", "line 3: the label 'c' is not among"),
        (
            "@equalLength true\n@seriesLength 3\n" + HEADER + "1,2:a",
            "2 steps where the header says 3",
        ),
        (HEADER, "no samples"),
        ("@classLabel false\n", "no @data line"),
        (gzip.compress((HEADER + "1,2:a\n" * 99).encode())[:-12], "cut off or damaged"),
    ],
    ids=range(8),
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, "x.ts", text))
