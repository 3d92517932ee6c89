import re
import signal
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxinc as ji
from jaxinc.errors import collect_notes
from jaxinc.tables.stream import stream
from jaxinc.tables.stream.scratch import ScratchFolder
from jaxinc.tables.stream.shuffle import Sizes

RATES = {"healthy->ill": 0.04, "healthy->dead": 0.02, "ill->dead": 0.08}
CUTS = [50, 60, 70, 85, np.inf]


def in_parts_of(rows, files, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stream, "SIZES", Sizes(rows, 20 * rows))
        return ji.tabulate(files, **options)


def written(frame, folder, files=1, suffix=".csv"):
    """Consecutive rows in each file, so that people straddle them."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), min(files, len(frame)))):
        path, part = folder / f"{k:02}{suffix}", frame.iloc[rows]
        if suffix == ".parquet":
            part.to_parquet(path, index=False, row_group_size=max(len(part) // 3, 1))
        else:
            part.to_csv(path, index=False)
    return folder


def outcome(build):
    """The model and its warnings without the table's name, or None if it is refused."""
    try:
        with collect_notes(quiet=True) as notes:
            model = build()
    except ji.InputError as error:
        return None, str(error)
    name = r"the follow-up|the persons|\S*[/\\]tmp\w+\S*?(?=[:.]?(?: |$))|row \d+( of \S+(?=\. ))?"
    return model, [re.sub(name, "", note) for note in notes]


def assert_same(streamed, held):
    (ours, our_notes), (theirs, their_notes) = outcome(streamed), outcome(held)
    assert (ours is None) == (theirs is None), (our_notes, their_notes)
    if ours is not None:
        assert (ours.states, ours.transitions) == (theirs.states, theirs.transitions)
        assert_frame_equal(ours.counts(), theirs.counts(), rtol=1e-11, atol=1e-11)
        assert_frame_equal(ours.attrition(), theirs.attrition(), rtol=1e-11, atol=1e-11)
        assert (our_notes, repr(ours)) == (their_notes, repr(theirs))
    return ours


@pytest.fixture(scope="module")
def claims():
    people = {"sex": ["female", "male"], "smokes": [1, 2], "bmi": [20.5, 24.0, 31.0]}
    people = pd.MultiIndex.from_product(people.values(), names=people).to_frame(index=False)
    episodes = ji.simulate_multistate(1500, RATES, entry=(45, 90), covariates=people, seed=3)
    return episodes.sample(frac=1, random_state=0, ignore_index=True)


@pytest.fixture(scope="module")
def folder(claims, tmp_path_factory):
    return written(claims, tmp_path_factory.mktemp("claims"), 3, ".parquet")


def messy_episodes(rng, people):
    """Times on a coarse grid, so that events meet cuts, entries and each other."""
    rows = []
    for person in range(people):
        time, state = rng.integers(0, 8), rng.choice(["a", "a", "b"])
        birth = 2000 + rng.integers(4) / 2
        while state != "dead" and (not rows or rows[-1][0] != person or rng.random() < 0.7):
            stop = time + rng.choice([0, 1, 1, 2, 5])
            to = rng.choice(["a", "b", "c", "dead", "", ""])
            sex = rng.choice(["f", "m", None], p=[0.5, 0.45, 0.05])
            rows.append((person, time + 1e-12 * rng.random(), stop, state, to or None, birth, sex))
            time, state = stop + (rng.random() < 0.1) - (rng.random() < 0.005), to or state
    return pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "birth", "sex"])


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "cuts": st.sampled_from([[2, 4, 6, 9], [-np.inf, 5, np.inf], [0, 3, 40, 50]]),
        "strata": st.just("sex"),
        "period_cuts": st.sampled_from([[2003, 2006, 2010], [-np.inf, 2005, np.inf]]),
        "time_in_state": st.sampled_from([[1], {"b": [1, 2]}]),
        "same_day": st.sampled_from(["separate", "merge", "merge", "refuse"]),
        "transitions": st.sampled_from([(), (), ["a->b", "a->dead"]]),
    },
)
LAYOUTS = st.tuples(st.integers(1, 3), st.sampled_from([".csv", ".parquet"]), st.integers(5, 25))


@settings(max_examples=24)
@given(st.integers(0, 2**32), OPTIONS, LAYOUTS, st.booleans())
def test_any_episodes_come_out_as_in_memory(tmp_path_factory, seed, options, layout, shuffled):
    rng = np.random.default_rng(seed)
    episodes = messy_episodes(rng, rng.integers(1, 20))
    if shuffled:  # Events of one person at one time keep their order, which says which was first.
        order = rng.permutation(len(episodes))
        order = pd.Series(order).groupby([episodes.id, episodes.start.round()]).transform("min")
        episodes = episodes.iloc[np.argsort(order.to_numpy(), kind="stable")]
        episodes = episodes.assign(id="patient number " + episodes.id.astype(str))
    files = written(episodes, tmp_path_factory.getbasetemp(), *layout[:2])
    options = {**options, "censored": "from" if seed % 8 else None}
    assert_same(
        lambda: ji.MultistateModel(in_parts_of(layout[2], files, **options)),
        lambda: ji.MultistateModel(episodes, **options),
    )


@settings(max_examples=15)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["highest", "latest", "combined"]),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d", "%Y", "%Y-%m"]),
    LAYOUTS,
    st.booleans(),
)
def test_any_persons_come_out_as_in_memory(tmp_path_factory, seed, history, style, layout, ids):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 30)

    def dates(first, steps, empty):
        days = pd.Timestamp(first) + pd.to_timedelta(400 * rng.integers(0, steps, size), "D")
        return pd.Series(days.strftime(style)).mask(rng.random(size) < empty)

    persons = pd.DataFrame(
        {
            **({"id": rng.permutation(size)} if ids else {}),
            "birth": dates("1940-01-25", 9, 0),
            "entry": dates("2002-03-01", 4, 0.1),
            "exit": dates("2005-06-13", 9, 0.4),
            **{name: dates("2002-03-01", 12, 0.5) for name in ("death", "stroke", "ad", "statin")},
            "sex": rng.choice(["f", "m"], size),
        }
    )
    dating = {"history": history, "changes": "statin", "window": (2004, 2012)}
    options = {"cuts": [55, 60, 65, 70], "strata": ["sex", "statin"], "time_in_state": [2]}
    options["period_cuts"] = [2004, 2007, 2012]
    files = written(persons, tmp_path_factory.getbasetemp(), *layout[:2])
    assert_same(
        lambda: ji.MultistateModel(
            in_parts_of(layout[2], files, events=["stroke", "ad"], **dating, **options)
        ),
        lambda: ji.MultistateModel(
            ji.episodes_from_dates(persons, ["stroke", "ad"], **dating), **options
        ),
    )


def test_counts_are_those_of_a_loop_over_the_bands(claims, folder):
    years = [2004, 2009, 2015]
    with pytest.warns(ji.JaxincWarning, match="outside the ages 50 to inf"):
        table = in_parts_of(500, folder, cuts=CUTS, strata="sex", period_cuts=years).frame
    assert list(table) == ["sex", "from", "to", "period", "age", "age_end", "events", "exposure"]
    assert len(table) == 2 * 3 * 2 * 4
    periods = {f"{a} to {b}": (a, b) for a, b in pairwise(years)}
    for cell in table.to_dict("records"):
        own = claims[(claims.sex == cell["sex"]) & (claims["from"] == cell["from"])]
        lower = np.maximum(cell["age"], periods[cell["period"]][0] - own.birth)
        upper = np.minimum(cell["age_end"], periods[cell["period"]][1] - own.birth)
        time = (np.minimum(own.stop, upper) - np.maximum(own.start, lower)).clip(0).sum()
        events = ((own.to == cell["to"]) & (own.stop > lower) & (own.stop <= upper)).sum()
        assert (cell["events"], cell["exposure"]) == (events, pytest.approx(time, rel=1e-12))


def test_not_a_bit_depends_on_the_parts_the_files_or_their_format(claims, folder, tmp_path):
    options = {"cuts": [40, 60, 70, np.inf], "covariates": "sex", "time_in_state": [1, 3]}
    with collect_notes(quiet=True):
        whole = ji.tabulate(written(claims.sort_values("id"), tmp_path, 1, ".parquet"), **options)
        for rows, files in ((300, folder), (700, written(claims, tmp_path, 4, ".csv.gz"))):
            parts = in_parts_of(rows, files, **options)
            assert_frame_equal(parts.frame, whole.frame, check_exact=True)
            assert_frame_equal(parts.attrition(), whole.attrition(), rtol=1e-12)


def test_ties_and_same_day_events_follow_the_largest_time_in_any_part(histories, tmp_path):
    episodes = histories(
        *((k, 0, 1 + 5e-7, "well", "dead") for k in range(8)),  # Tied with the cut only beside 900.
        (8, 0, 2, "well", "ill"),
        (8, 2, 2, "ill", "dead"),
        (9, 0, 900, "well", None),
    )
    with pytest.warns(ji.JaxincWarning, match="1 event on the same day.*up to 0.009"):
        table = in_parts_of(1, written(episodes, tmp_path), cuts=[0, 1, np.inf]).frame
    table = table.set_index(["from", "to", "age"])
    assert table.events["well", "dead", 0] == 8
    assert table.exposure["ill", "dead", 1] == pytest.approx(0.009)


def test_a_part_without_events_still_loses_its_incomplete_rows(histories, tmp_path):
    """Alone it has no transitions, so the others first agree that no sex is missing."""
    episodes = histories((1, 0, 1, "a", "b"), (2, 0, 2, "a", None)).assign(sex=["f", None])
    with pytest.warns(ji.JaxincWarning, match=r"\(no sex\): 1 whole row"):
        table = in_parts_of(1, written(episodes, tmp_path), strata="sex").frame
    assert table[["sex", "events", "exposure"]].to_numpy().tolist() == [["f", 1, 1]]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((1, 64, 70, "ill", None), "has overlapping episodes.* that in row 2 of .*00.csv stops at"),
        ((2, 66, 70, "well", None), "has an episode after reaching 'dead' at 65 in row 3 of"),
        ((1, 65, 70, "well", None), "starts in 'well' at 65, but row 2 of .*00.csv ends in 'ill'"),
    ],
)
def test_a_history_is_checked_across_files(histories, tmp_path, second, message):
    first = [(1, 60, 65, "well", "ill"), (2, 60, 65, "well", "dead")]
    files = written(histories(*first, (3, 60, 61, "ill", None), second), tmp_path, 2)
    with pytest.raises(ji.InputError, match=rf"01.csv, row 3: id {second[0]} {message}"):
        in_parts_of(1, files)


def test_a_person_in_two_files_is_refused(tmp_path):
    persons = pd.DataFrame({"id": [1, 2, 3, 1], "birth": 1940, "entry": 2004, "exit": 2010})
    with pytest.raises(ji.InputError, match=r"01.csv, row 3: id 1 has an earlier row"):
        in_parts_of(1, written(persons, tmp_path, 2))


def test_dates_stored_as_numbers_need_their_origin(tmp_path):
    files = written(pd.DataFrame({"birth": [14611], "entry": 36526, "death": 36892}), tmp_path)
    with pytest.raises(ji.InputError, match=r'pass date_origin="excel" \(or sas'):
        ji.tabulate(files)
    table = ji.tabulate(files, date_origin="excel").frame
    assert table[["age", "age_end", "events", "exposure"]].to_numpy().tolist() == [[60, 61, 1, 1]]


def test_every_quantity_is_that_of_the_episodes(claims, folder):
    options = {"cuts": CUTS, "strata": "sex", "covariates": "smokes", "time_in_state": [2]}
    options["period_cuts"] = [2004, 2009, 2015]
    with collect_notes(quiet=True):
        ours = ji.MultistateModel(in_parts_of(800, folder, **options)).fit()
        theirs = ji.MultistateModel(claims, **options).fit()
        for ask in (
            lambda fit: fit.rate(),
            lambda fit: fit.rate_ratio(),
            lambda fit: fit.rate(age=[60, 70]),
        ):
            assert_frame_equal(ask(ours), ask(theirs), rtol=1e-7)
    assert ours.loglik == pytest.approx(theirs.loglik, rel=1e-12)
    assert len(ours.notes) == len(theirs.notes) == 1


@pytest.fixture(scope="module")
def counted(folder):
    options = {"strata": "sex", "covariates": "smokes", "period_cuts": [2004, 2007, 2009, 2015]}
    return ji.tabulate(folder, cuts=[40, *CUTS], **options)


@pytest.mark.parametrize(
    "options",
    [
        {
            "cuts": [40, 70, np.inf],
            "strata": [],
            "covariates": [],
            "period_cuts": [2004, 2009, 2015],
        },
        {"cuts": [], "strata": ["smokes", "sex"], "period_cuts": []},
        {"rates": ji.Piecewise([60, 85]), "cuts": [], "strata": "sex", "period_cuts": []},
    ],
)
def test_a_model_can_merge_and_regroup_the_counts(claims, counted, options):
    own = {name: value for name, value in options.items() if value != []}
    assert assert_same(
        lambda: ji.MultistateModel(counted, **options), lambda: ji.MultistateModel(claims, **own)
    )


def test_the_plain_table_is_a_table_of_counts(counted):
    ours = ji.MultistateModel(counted, period_cuts=[]).counts()
    assert_frame_equal(ji.MultistateModel(counted.frame, strata="sex").counts(), ours)
    assert "1,500 people" in repr(counted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": [40, 65, np.inf]}, "cut at 65 falls inside a band of the counts"),
        ({"rates": ji.Piecewise([65])}, "cut at 65 falls inside a band of the counts"),
        ({"cuts": [60, np.inf]}, "must cover the counts"),
        ({"period_cuts": [2004, 2008, 2015]}, "period cut at 2008"),
        ({"period_cuts": [2007, 2015]}, "must cover the counts"),
        ({"time_in_state": [1]}, "another time_in_state"),
        ({"strata": "bmi"}, "not kept apart by 'bmi'"),
        ({"covariates": "bmi"}, "not kept apart by 'bmi'"),
        ({"covariates": "smokes:scale(smokes)"}, "depends on the values of all episodes"),
        ({"trend": "cohort"}, "cannot carry a trend"),
        ({"weights": "smokes"}, "need episodes"),
        ({"same_day": "merge"}, "made with other same_day"),
        ({"transitions": "healthy->ill"}, "made with other transitions"),
    ],
)
def test_what_counts_cannot_carry_is_refused(counted, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.MultistateModel(counted, **options)


def test_what_counts_change_is_said(counted, folder):
    model = ji.MultistateModel(counted, covariates=[], period_cuts=[])
    with pytest.raises(ji.InputError, match="needs episodes"):
        model.fit(errors="sandwich")
    with pytest.raises(ji.InputError, match="need episodes"):
        model.nonparametric()
    with pytest.warns(ji.JaxincWarning, match="does not resample people"):
        assert "Poisson counts" in model.fit().bootstrap(200).notes[0]
    with pytest.warns(ji.JaxincWarning, match="at the middle of each band"):
        ji.MultistateModel(counted, ji.Gompertz())
    with pytest.raises(ji.InputError, match="needs counts in several bands"):
        ji.MultistateModel(ji.tabulate(folder), ji.Gompertz())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "bmi"}, "cannot carry a continuous covariate"),
        ({"weights": "bmi"}, "no argument 'weights'"),
        ({"strata": "start"}, "holds ids or times"),
        ({"strata": "sx"}, "no column 'sx'. Did you mean 'sex'"),
        ({"events": "ill"}, "need one row for each person"),
        ({"cuts": [200, 300]}, "nothing left to analyse"),
        ({"cuts": [60, 50]}, "must increase"),
        ({"columns": {"patient": "id"}}, "not a role"),
    ],
)
def test_bad_options_are_refused(folder, options, message):
    with pytest.raises(ji.InputError, match=message):
        in_parts_of(800, folder, **options)


# A worker with this is killed when it has written a temporary file, before that gets its name.
DYING = """
import os, signal

def dask_setup(worker):
    replace = os.replace
    def dying(draft, path):
        if "jaxinc-" in str(path):
            os.kill(os.getpid(), signal.SIGKILL)
        replace(draft, path)
    os.replace = dying
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_cluster_gives_the_same_bits_though_a_worker_is_killed(claims, dask_client, tmp_path):
    files, scratch, script = written(claims, tmp_path, 6), tmp_path / "tmp", tmp_path / "dying.py"
    scratch.mkdir()
    script.write_text(DYING)
    options = {"cuts": CUTS, "strata": "sex", "scratch": scratch}
    command = [sys.executable, "-m", "dask", "worker", dask_client.scheduler.address]
    command += ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", "2"]
    command += ["--dashboard-address", "127.0.0.1:0", "--preload", str(script)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as victim:
        try:
            dask_client.wait_for_workers(3, timeout=120)
            with collect_notes(quiet=True) as there:
                theirs = in_parts_of(400, files, client=dask_client, **options)
            assert victim.poll() == -signal.SIGKILL
        finally:
            victim.kill()
    with collect_notes(quiet=True) as here:
        ours = in_parts_of(400, files, **options)
    assert_frame_equal(theirs.frame, ours.frame, check_exact=True)
    assert_frame_equal(theirs.attrition(), ours.attrition(), check_exact=True)
    assert there == here != []
    assert not list(scratch.iterdir())


def test_a_cluster_names_the_bad_row_and_needs_the_folder(claims, dask_client, tmp_path):
    files = written(claims.assign(stop=claims.stop.mask(claims.index == 5, 1)), tmp_path, 2)
    with pytest.raises(ji.InputError, match=r"00.csv, row 7: stop \(1\) is before start"):
        in_parts_of(800, files, client=dask_client)
    with pytest.raises(ji.InputError, match="worker cannot write to the temporary folder"):
        list(ScratchFolder(tmp_path / "on another machine", dask_client).map(abs, [1]))
