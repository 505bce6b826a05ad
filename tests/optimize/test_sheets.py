"""A sheet gives the same result however it was saved, or is refused by row and column."""

import csv
import pickle

import numpy as np
import pytest

from torchkrig import Choice, Integer, Optimizer, Real

BOUNDS = {"heat": (20, 2000), "minutes": Integer(5, 60), "grade": Choice(["007", "café", None])}
ASKED = [
    {"heat": 24.53, "minutes": 12, "grade": "007"},
    {"heat": 1200, "minutes": 9, "grade": None},
]
SHEET = "trial,heat,minutes,grade,yield\n0,24.5,12,007,31.2\n1,1200,45,café,-1058.75\n"
ROWS = [[24.5, 12, "007", 31.2], [1200, 45, "café", -1058.75]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "round.csv"


@pytest.fixture
def lab(path):
    with Optimizer(BOUNDS, objectives="yield", initial=ASKED, journal=path.parent / "run") as lab:
        lab.ask_sheet(2, path)
        yield lab


def tell(lab, path, text, **options):
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return lab.tell_sheet(path, **options)


def rows(lab):
    table = lab.result(observed=True).to_dataframe().iloc[:, :4]
    return sorted(table.to_numpy().tolist(), key=lambda row: row[0])


def test_the_sheet_that_is_written(lab, path):
    expected = "trial,heat,minutes,grade,yield\n0,24.53,12,'007,\n1,1200.0,9,None,\n"
    assert path.read_text() == expected
    assert lab.tell_sheet(path) == ([], [], [], [0, 1])


@pytest.mark.parametrize(
    "text",
    [
        SHEET.replace(",", ";").replace(".", ","),
        "sep=;\n" + SHEET.replace(",", " ; "),
        SHEET.replace(",", "\t").encode("utf-16"),
        SHEET.replace("\n", "\r\n").encode("cp1252"),
        SHEET.replace("\n", "\r").encode("utf-8-sig"),
        SHEET.upper(),
        "Round 1, by Ann\n\n" + SHEET.replace("\n", ",,\n,,,,\n") + "Checked on Monday\n",
        SHEET.replace("007", "7").replace("\n1,", "\n1.0,"),
        SHEET.replace("-1058.75", '"\u22121,058.75"').replace("31.2", '"31,2"'),
        "yield,grade,minutes,heat,trial\n-1058.75,café,45,1.2E3,1\n31.2,'007,12,24.5,0",
    ],
    ids=range(10),
)
def test_the_same_sheet_as_people_save_it(lab, path, text):
    assert sorted(tell(lab, path, text).added) == [0, 1]
    assert rows(lab) == ROWS and not lab.pending


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1200", '"1,200"', "Row 3, column 'heat'.* 1.2 or 1200"),
        ("1200", "", "Row 3, column 'heat'.* empty"),
        ("31.2", "31 %", "Row 2, column 'yield'.* no number"),
        ("31.2", "31,2", "Row 2 .* 6 cells"),
        ("café", "cafe", "Row 3, column 'grade'.* nearest is 'café'"),
        ("007", "", "Row 2, column 'grade'.* empty"),
        ("\n1,", "\n0,", "Row 3, column 'trial'.* twice"),
        ("\n1,", "\n9,", "Row 3, column 'trial'.* no trial 9"),
        ("\n1,", "\nTotal,", "Row 3, column 'trial'.* no trial's id"),
        ("minutes", "time", "lacks the column 'minutes'"),
        ("yield", "yield,yield", "several columns"),
        ("007", '"007', "Row 2 .* unclosed quote"),
        ("trial", "PK\x03\x04", "workbook"),
    ],
)
def test_a_doubt_is_refused_and_nothing_is_recorded(lab, path, old, new, message):
    with pytest.raises(ValueError, match=f"{message}.*Nothing was recorded"):
        tell(lab, path, SHEET.replace(old, new))
    assert lab.nfev == 0


def test_a_none_that_pandas_emptied_is_still_the_trials(lab, path):
    tell(lab, path, SHEET.replace("café", ""))
    assert lab.result().x["grade"] is None


def test_decimal_settles_a_doubt(lab, path):
    tell(lab, path, SHEET.replace("1200", '"1,200"'), decimal=".")
    assert rows(lab) == ROWS


def test_a_sheet_is_told_as_it_fills_up_and_is_corrected(lab, path):
    extra = ",500,5,None,7\n"
    assert tell(lab, path, SHEET.replace("31.2", "") + extra) == ([1, 2], [], [], [0])
    assert tell(lab, path, SHEET.replace("31.2", "312") + extra) == ([0], [], [1, 2], [])
    lab.close()
    with Optimizer(BOUNDS, objectives="yield", journal=path.parent / "run") as lab:
        assert tell(lab, path, SHEET + extra) == ([], [0], [1, 2], [])
        with pytest.warns(UserWarning, match="taken to correct trial 2"):
            tell(lab, path, SHEET + extra.replace("7", "8"))
        lab.retract({"trial": 1})
        assert lab.tell_sheet(path) == ([], [], [0, 1, 2], [])
        trials = lab.trials
    with Optimizer(BOUNDS, objectives="yield", journal=path.parent / "run") as lab:
        assert [(t.id, t.state, t.x, t.y) for t in lab.trials] == [
            (t.id, t.state, t.x, t.y) for t in trials
        ]
        assert [row[3] for row in rows(lab)] == [31.2, 8]


def test_a_control_in_each_round_is_an_experiment_each_time(path):
    lab = Optimizer({"t": (20, 90)}, initial=9, seed=0)
    for value in 5, 5, 6:
        lab.ask_sheet(1, path)
        tell(lab, path, path.read_text().rstrip() + f"1\n,50,{value}\n")
        lab = pickle.loads(pickle.dumps(lab))
    assert lab.result(observed=True).Y.ravel().tolist() == [1, 5, 1, 5, 1, 6]


def test_notes_failures_and_rows_that_are_half_done(path):
    lab = Optimizer([(0, 1)], objectives="f", limits={"s": (0, 9)}, initial=3, seed=0)
    lab.ask_sheet(3, path)
    with pytest.warns(UserWarning, match=r"Row 4 .* lacks \['s\[1\]'\]"):
        receipt = tell(lab, path, "trial,f,s[0],s[1],Error,by\n0,1,2,3,,Ann\n1,,,,spilt,\n2,1,2,,,")
    result = lab.result()
    assert (receipt.pending, result.errors) == ([2], {1: "spilt"})
    assert result.Y[0].tolist() == [1, 2, 3] and result.to_dataframe().by[0] == "Ann"


def test_a_sheet_that_is_still_needed_is_never_overwritten(lab, path):
    for text in path.read_text(), SHEET, "my thesis":
        path.write_text(text, encoding="utf-8")
        with pytest.raises(FileExistsError):
            lab.ask_sheet(1, path)
        assert path.read_text(encoding="utf-8") == text and len(lab.pending) == 2


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("seed", range(2))
def test_whatever_is_written_comes_back_exactly(path, separator, seed):
    texts = ["=1+1", "-", "@x", "1-2", "1E5", "a,b;c", 'say "x"', "304", "NA", "", "水", "MAR1"]
    bounds = {
        "=name": Choice(texts),
        "mixed": Choice([1, 2.5, True, None, (64, 64)]),
        "rate": Real(1e-9, 1e9, log=True),
        "depth": Real(-5, 5, when={"mixed": [1, None]}),
    }
    lab = Optimizer(bounds, num_constraints=1, initial=14, seed=seed)
    lab.ask_sheet(14, path, separator=separator)
    asked = [trial.x for trial in lab.trials]
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *lines = csv.reader(file, delimiter=separator)
    assert not any(line[1].startswith(tuple("=+-@1M")) for line in [header, *lines])
    with path.open("w", encoding="utf-8", newline="") as file:
        filled = [[*line[:-2], line[0], -1] for line in reversed(lines)]
        csv.writer(file, delimiter=separator).writerows([header, *filled])
    lab.tell_sheet(path)
    assert [trial.x for trial in lab.trials] == asked[::-1]
    assert np.array_equal(lab.result().Y[:, 0], np.arange(14)[::-1])


def test_options_that_would_look_alike_are_refused_before_any_is_proposed(path):
    lab = Optimizer({"a": Choice([1, "1"])})
    with pytest.raises(ValueError, match="look like another"):
        lab.ask_sheet(1, path)
    assert not lab.trials
