from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinc import InputError, JaxincWarning, read_table
from jaxinc.tables.read import as_table
from jaxinc.tables.reading import LIMITS

INF = np.inf


def edges(labels, **options):
    bands = read_table({"age": labels}, **options).bands("age")
    return list(zip(bands.lower, bands.upper, strict=True))


@pytest.mark.parametrize(
    ("labels", "cuts"),
    [
        ("0|1-4|5-9|10+", [0, 1, 5, 10, INF]),
        ("108|109|110+", [108, 109, 110, INF]),
        ("Y_LT1|Y1|Y2-4|Y5-84|Y_GE85", [0, 1, 2, 5, 85, INF]),
        ("unter 1 Jahr|1-Jährige|2 bis unter 85 Jahre|85 Jahre und mehr", [0, 1, 2, 85, INF]),
        ("70-74 år|75OV", [70, 75, INF]),
        ("<1 year|1|2 to 4|5-94 years|95 plus", [0, 1, 2, 5, 95, INF]),
        ("0-11 months|12-23 months|2-4 years", [0, 1, 2, 5]),
        ("[50,55)|[55, 60)|[60,Inf)", [50, 55, 60, INF]),
        ("(-Inf,50]|(50,1e+02]", [0, 50, 100]),
        ("[50,55)|[55,60]", [50, 55, 60]),
        ("[50,54]|[55,59]", [50, 55, 60]),
        ("≤49|50–54|55 — 84|≥85", [0, 50, 55, 85, INF]),
        ("0-10|10-20|20+", [0, 10, 20, INF]),
        ("0-9|10-19|20+", [0, 10, 20, INF]),
        ("<=10|10-20|>20", [0, 10, 20, INF]),
        ("0-9|10-19|>19", [0, 10, 20, INF]),
        ("0-9|10-19|over 20", [0, 10, 20, INF]),
        ("Under 5|Aged 5 to 9|10-<15|15 AND OVER", [0, 5, 10, 15, INF]),
        ("0-2,5|2,5-5", [0, 2.5, 5]),
        ("20|21|22", [20, 21, 22, 23]),
    ],
)
def test_labels(labels, cuts):
    assert edges(labels.split("|")) == list(pairwise(cuts))


def test_plain_numbers():
    assert edges(["22,5", "27,5"]) == edges([22.5, 27.5]) == [(22.5, 22.5), (27.5, 27.5)]
    with pytest.raises(InputError, match='age_labels="start" or age_labels="midpoint"'):
        edges([20, 25, 30])
    assert edges([20, 25], age_labels="start") == [(20, 25), (25, 30)]
    assert edges([20, 25], age_labels="midpoint") == [(20, 20), (25, 25)]


@pytest.mark.parametrize(
    "damaged",
    [
        ("04-Jan", "09-May", "Oct-14"),
        ("1-Apr", "5-Sep", "14-Oct"),
        ("01. Apr", "05. Sep", "Okt 14"),
        ("1/4/2024", "5/9/2024", "10/14/2024"),
        ("01.04.2024", "05.09.2024", "01.10.2014"),
        ("45383", "45421", "41913"),
    ],
)
def test_bands_that_became_dates(damaged):
    with pytest.warns(JaxincWarning, match="as 5-9"):
        assert edges(["<1", *damaged, "15-19"]) == list(pairwise([0, 1, 5, 10, 15, 20]))


@pytest.mark.parametrize("damaged", ["09-May", "45421"])
def test_a_date_that_fits_no_gap_is_refused(damaged):
    with pytest.raises(InputError, match="A spreadsheet may have made a date of it"):
        edges(["20-24", damaged, "25-29"])


@pytest.mark.parametrize("label", ["old", "30-25", "-5", "20-24-29", "Y_OPEN", "<0", "inf"])
def test_bad_label_names_its_row(label):
    for good in ("20-24", "20"):
        with pytest.raises(InputError, match="row 1: age"):
            edges([good, label])


def test_unknown_ages_are_counted():
    columns = {"age": ["0-4", "Unknown", "5-9", "UNK"], "n": [1, 2, 3, 4]}
    with pytest.warns(JaxincWarning, match=r"2 rows \(rows 1, 3\), of unknown age"):
        assert as_table(columns, "it", roles=["age", "n"]).numbers("n").tolist() == [1, 3]
    assert len(as_table({**columns, "id": [1, 2, 3, 4]}, "it", roles=["age"])) == 4


def test_limit_on_bands(monkeypatch):
    monkeypatch.setitem(LIMITS, "bands", 2)
    for labels in (["0-4", "5-9", "10+"], [1, 2, 3]):
        with pytest.raises(InputError, match="more than 2 bands"):
            edges(labels)
    assert len(edges([1.5, 2.5, 3.5])) == 3


STYLES = [
    lambda a, b: f"{a}-{b - 1}",
    lambda a, b: f"{a} – {b}",
    lambda a, b: f"[{a},{b})",
    lambda a, b: f"Y{a}-{b - 1}",
    lambda a, b: f"{a} to {b - 1} years",
    lambda a, b: f"{a} bis unter {b} Jahre",
]


@given(
    st.lists(st.integers(2, 20), min_size=2, max_size=12),
    st.integers(0, 50),
    st.sampled_from(STYLES),
    st.sampled_from(["{}+", "≥{}", "Y_GE{}", "{} plus", "{}OV", "{} Jahre und mehr"]),
    st.randoms(),
)
def test_any_bands_in_any_order(widths, first, style, last, random):
    cuts = np.cumsum([first, *widths]).tolist()
    rows = [(style(a, b), (a, b)) for a, b in pairwise(cuts)]
    rows.append((last.format(cuts[-1]), (cuts[-1], INF)))
    random.shuffle(rows)
    assert edges([label for label, _ in rows]) == [band for _, band in rows]


PIECES = st.sampled_from([*"0159-+<>[](),. Y_≥", "to", "inf", "years", "days", "May", "e"])


@pytest.mark.filterwarnings("ignore::jaxinc.JaxincWarning")
@given(st.lists(st.lists(PIECES, max_size=6).map("".join) | st.text(), min_size=1, max_size=3))
def test_any_text_is_a_band_or_our_error(labels):
    try:
        found = edges(labels)
    except InputError:
        return
    assert all(0 <= lower <= upper and lower < INF for lower, upper in found)
