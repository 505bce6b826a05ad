"""What pandas makes of a laboratory's CSV file is read rightly, or refused by name."""

import io

import pandas as pd
import pytest

from torchkrig import Choice, Integer, Optimizer

BOUNDS = {"heat": (20, 90), "minutes": Integer(5, 60), "solvent": Choice(["water", "DMF"])}
SHEET = "heat,minutes,solvent,yield\n24.5,12,water,31.2\n61.3,45,DMF,58.75\n"


def tell(lab, text, **options):
    sheet = pd.read_csv(io.StringIO(text), **options)
    lab.tell(sheet, sheet["yield"])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (SHEET.replace(",", ";").replace(".", ","), {"sep": ";", "decimal": ","}),
        (SHEET, {"dtype": str}),
        (SHEET, {"dtype_backend": "numpy_nullable"}),
        ("yield,note,solvent,minutes,heat\n31.2,ok,water,12.0,24.5\n58.75,,DMF,45,61.3\n", {}),
    ],
)
def test_the_same_sheet_in_other_forms(text, options):
    tell(lab := Optimizer(BOUNDS), text, **options)
    rows = lab.result().to_dataframe().to_numpy().tolist()
    assert rows == [[24.5, 12, "water", 31.2], [61.3, 45, "DMF", 58.75]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("61.3", "", "row 1, column 'heat'"),
        ("61.3", "#DIV/0!", "'heat'.*'#DIV/0!' in row 1"),
        ("58.75", "58 %", "'58 %'"),
        ("DMF", "", "'solvent'.*empty cell"),
        ("DMF", "dmf ", "'solvent'.*nearest is 'DMF'"),
        ("heat", "Heat", r"lacks the columns \['heat'\]"),
    ],
)
def test_a_bad_cell_is_named_and_nothing_is_recorded(old, new, message):
    with pytest.raises(ValueError, match=message):
        tell(lab := Optimizer(BOUNDS), SHEET.replace(old, new))
    assert lab.nfev == 0
