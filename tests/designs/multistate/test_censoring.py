"""What a label in `to` means is stated, or asked about."""

import numpy as np
import pandas as pd
import pytest

import jaxinc as ji
from jaxinc.errors import collect_notes


def two_people(histories, label):
    return histories((1, 0, 1, "healthy", label), (2, 0, 2, "healthy", "ill"))


@pytest.mark.parametrize("label", [0, False, "FALSE", "alive", "lost", "event-free", "Lost to FU"])
def test_a_label_that_reads_like_censoring_is_asked_about(histories, label):
    rows = two_people(histories, label)
    with pytest.raises(
        ji.InputError, match=r"row 0: to .* may mean censoring.*censored=.*absorbing="
    ):
        ji.MultistateModel(rows)
    model = ji.MultistateModel(rows, censored=label)
    assert model.transitions == ("healthy->ill",)
    with pytest.warns(ji.JaxincWarning, match="Nothing competes"):
        assert model.nonparametric().cumulative_risk("ill", [2]).estimate[0] == 1


@pytest.mark.parametrize(
    "stated",
    [{"absorbing": "lost"}, {"censored": []}, {"transitions": ["healthy->lost", "healthy->ill"]}],
)
def test_such_a_label_can_be_declared_a_state(histories, stated):
    model = ji.MultistateModel(two_people(histories, "lost"), **stated)
    assert model.nonparametric().cumulative_risk("ill", [2]).estimate[0] == 0.5


def test_each_doubtful_label_needs_an_answer(histories):
    rows = histories((1, 0, 1, "a", "alive"), (2, 0, 2, "a", "lost"), (3, 0, 3, "a", "b"))
    with pytest.raises(ji.InputError, match=r"censored=\['alive', 'lost'\]"):
        ji.MultistateModel(rows, censored="alive")
    with pytest.raises(ji.InputError, match="names alvie, which is not in the column `to`"):
        ji.MultistateModel(rows, censored="alvie")


def test_zero_may_be_both_a_state_and_the_code_for_censoring(histories):
    rows = histories((1, 0, 1, 0, 1), (1, 1, 3, 1, 0), (2, 0, 2, 0, 0), (3, 0, 4, 1, 2))
    with pytest.raises(ji.InputError, match=r'row 1: .*censored="0".*transitions='):
        ji.MultistateModel(rows)
    assert ji.MultistateModel(rows, censored=0).transitions == ("0->1", "1->2")
    recovers = histories((1, 0, 1, 0, 1), (1, 1, 3, 1, 0), (1, 3, 4, 0, None))
    assert ji.MultistateModel(recovers).transitions == ("0->1", "1->0")


def test_a_stay_beside_other_censoring_may_be_an_event_that_recurs(histories):
    rows = histories((1, 0, 1, "a", "a"), (1, 1, 3, "a", None), (2, 0, 2, "a", "dead"))
    with pytest.raises(ji.InputError, match=r'row 0: `to` equals `from`.*censored="from"'):
        ji.MultistateModel(rows)
    counts = ji.MultistateModel(rows, censored="from").counts()
    assert counts[["events", "exposure"]].to_numpy().round(9).tolist() == [[1, 5]]


def test_a_status_beside_to_is_not_overlooked(histories, tmp_path):
    rows = histories(*((k, 0, k + 1, "a", "b") for k in range(3))).assign(status=[1, 0, 1])
    rows.to_csv(tmp_path / "long.csv", index=False)
    for read in (ji.MultistateModel, ji.tabulate):
        with pytest.raises(ji.InputError, match=r"row 3.*status is 0.*censored=\[\]"):
            read(tmp_path / "long.csv")
    assert ji.MultistateModel(rows, censored=[]).counts().events[0] == 3


def test_codes_without_any_censoring_are_doubted(histories):
    rows = histories(*((k, 0, k + 1, "a", 1 + k % 2) for k in range(20)))
    with pytest.warns(ji.JaxincWarning, match=r"Nobody .* is censored.*one of 1, 2.*censored="):
        ji.MultistateModel(rows)
    assert ji.MultistateModel(rows, censored=1).transitions == ("a->2",)


def test_a_run_of_nines_is_no_age(simple):
    with pytest.raises(ji.InputError, match=r"row 1: stop \(999\) seems to stand for an open end"):
        ji.MultistateModel(simple((60, 70, 1), (65, 999, 0)))
    assert ji.MultistateModel(simple((0, 700, 1), (0, 999, 0))).counts().exposure[0] == 1699


def test_a_stream_and_the_joint_model_name_their_own_remedies(histories, tmp_path):
    rows = two_people(histories, 0)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(ji.InputError, match='censored="0"'):
        ji.tabulate(tmp_path / "rows.csv")
    counts = ji.tabulate(tmp_path / "rows.csv", censored=[0])
    assert counts.frame[["to", "events", "exposure"]].to_numpy().tolist() == [["ill", 1, 3]]
    with pytest.raises(ji.InputError, match="made with other censored="):
        ji.MultistateModel(counts, censored="ill")
    with pytest.raises(ji.InputError, match="Leave `to` empty for censoring"):
        ji.JointModel(ji.Constant(), {"healthy": 0.01, "diseased": 0.02}, follow_up=rows)


def test_the_risks_of_mgus2_and_aidssi(person_level_file):
    people = pd.read_csv(person_level_file("follow_up/mgus2.csv"))
    people["to"] = np.where(people.pstat, 1, 2 * people.death)
    people = people.assign(start=0, stop=people.ptime, **{"from": "mgus"})
    fit = ji.MultistateModel(people, censored=0).nonparametric()
    assert fit.cumulative_risk(1, [240]).estimate[0] == pytest.approx(0.099814, abs=1e-6)
    men = pd.read_csv(person_level_file("follow_up/aidssi.csv")).assign(start=0, state="HIV")
    columns = {"id": "patnr", "stop": "time", "from": "state", "to": "cause"}
    fit = ji.MultistateModel(men, censored="event-free", columns=columns).nonparametric()
    assert fit.cumulative_risk("AIDS", [10]).estimate[0] == pytest.approx(0.335052, abs=1e-6)


def test_the_advice_for_recurrent_events_gives_the_rate_of_cgd(person_level_file):
    rows = pd.read_csv(person_level_file("follow_up/cgd.csv")).assign(state="at risk")
    columns = {"start": "tstart", "stop": "tstop", "from": "state", "to": "status"}
    with pytest.raises(ji.InputError, match=r"an id of its own.*cluster="):
        ji.MultistateModel(rows, censored=0, columns=columns)
    rows = rows.assign(person=rows.id, id=range(len(rows)))
    counts = ji.MultistateModel(rows, censored=0, cluster="person", columns=columns).counts()
    assert counts[["events", "exposure"]].to_numpy().round(9).tolist() == [[76, 37477]]


@pytest.mark.parametrize("blank", [False, True])
def test_visits_are_told_from_exact_times_that_were_split(blank):
    rates = {"well->ill": 0.2, "ill->well": 0.2}
    exact = ji.simulate_multistate(200, rates, entry=0, follow_up=8, seed=1)
    years = exact.merge(pd.DataFrame({"year": range(8)}), how="cross")
    years = years[(years.start < years.year + 1) & (years.stop > years.year)]
    years = years.astype({"from": object, "to": object})
    ends = (years.stop <= years.year + 1) & years.to.notna()
    split = years.assign(
        start=np.maximum(years.start, years.year),
        stop=np.minimum(years.stop, years.year + 1),
        to=years.to.where(ends, years["from"]),
    )
    each = {"start": "first", "stop": "last", "from": "first", "to": "last"}
    visits = split.groupby(["id", "year"], as_index=False).agg(each)
    for rows, panel in ((split, False), (visits, True)):
        rows = rows.assign(to=rows.to.mask(blank & (rows.to == rows["from"])))
        with collect_notes(quiet=True) as notes:
            ji.MultistateModel(rows)
        assert any("panel (interval-censored) data" in note for note in notes) == panel
