"""Telling censoring from events in the column `to`, and asking where that is in doubt."""

import re

import numpy as np

from jaxinc.errors import InputError, on_command_line, option, some, warn
from jaxinc.follow_up.graph import STAYS, Rules, check_states
from jaxinc.follow_up.spells import Spells, counted
from jaxinc.tables.selection import same_labels
from jaxinc.tables.table import Table
from jaxinc.tables.whole import IN_HAND, Whole

_CENSORED = ("cens", "censor", "censored")
_DOUBTFUL = re.compile(
    r"0+(\.0*)?|-\d+|false|no|none|nothing|(still )?(alive|living)|surviv(ed|or|ing)|.*censor.*"
    r"|(lost|loss)( to (follow ?up|fu))?|ltfu?|lfu|(event|disease) ?free|(no|without|non) ?event"
    r"|end|end of (study|follow ?up|observation)|study end|admin(istrative)?|withdr[ae]wn?(al)?"
    r"|drop(ped)? ?out|emigrat(ed|ion)|moved( away)?|zensiert|lebend|censureret|i live"
)
_STATUS_COLUMNS = ("status", "event")
# Fewer episodes than this may well all end in an event, or look like visits by chance.
_MANY = 20


def recurrent_remedy(offered: bool) -> str:
    where = "of one file in memory" if on_command_line.get() else "of MultistateModel"
    cluster = f", and the column of people as the {option('cluster')} {where}" * offered
    return (
        "To count an event that recurs, give each episode an id of its own, with the event in "
        f"`to`{cluster}."
    )


def read_states(
    table: Table, rules: Rules, whole: Whole = IN_HAND
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The codes of `from` and of `to`, which is −1 if censored, and the names of the states."""
    origin, origins = table.codes("from")
    target, targets = table.codes("to", missing=True)
    for role, codes, names in (("from", origin, origins), ("to", target, targets)):
        for code in (k for k, name in enumerate(names) if "->" in name):
            table.reject(codes == code, f"{role} ({names[code]!r}) must name one state.")
    stated = np.zeros(len(targets), dtype=bool)
    labelled = table.value_labels.get(table.column("to"), {})
    marks = [mark for mark in rules.marks if mark != STAYS]
    for mark in marks:
        stated |= same_labels("to", targets, labelled.get(mark, mark))
    if marks and not rules.in_group and not whole.count("stated censoring", stated):
        raise InputError(
            f"{option('censored')} names {some(marks)}, which is not in the column `to` of "
            f"{table.name}. It has: {some(list(targets), 12) or 'empty cells only'}."
        )
    final = [n for n in targets[~stated] if n.casefold() not in _CENSORED or n in origins]
    states = list(dict.fromkeys([*origins, *final]))
    check_states(states)
    places = [states.index(name) if name in final else -1 for name in targets]
    return origin, np.array([*places, -1])[target], states


def doubt_labels(
    table: Table,
    spells: Spells,
    states: list[str],
    continued: np.ndarray,
    rules: Rules,
    whole: Whole = IN_HAND,
) -> None:
    """Ask about a `to` that reads like censoring, unless people are followed after they reach it.

    `continued` says which spells another follows at once.
    """
    if rules.pairs or (rules.censored is not None and not rules.marks):
        return
    origin, target = spells.origin, spells.target
    doubtful = np.zeros(len(states) + 1, dtype=bool)
    for k, name in enumerate(states):
        plain = re.sub(r"(?<=.)[-_\s]+", " ", name.casefold())
        if name in rules.final or not _DOUBTFUL.fullmatch(plain):
            continue
        elsewhere = origin != k
        occupied = whole.largest(("starts in", name), not elsewhere.all())
        signs = elsewhere & ((continued & (target == k)) | (target < 0) | (target == origin))
        # Even a state that people start in may be the code for censoring in the others.
        doubtful[k] = not (whole.largest(("is a state", name), signs.any()) and occupied)
    if not doubtful.any():
        return
    label = np.full(len(table), -1)
    label[spells.row] = np.where(doubtful[target] & (target != origin), target, -1)

    def problem(row: int) -> str:
        name, every = states[label[row]], [s for s, d in zip(states, doubtful, strict=False) if d]
        text = f"to ({name!r}) may mean censoring, or a state that competes with the others. "
        if not rules.offered:
            return text + "Leave `to` empty for censoring, or give the state another name."
        real = option("transitions") if label[row] in origin else _listed("absorbing", every)
        return (
            f"{text}If it is censoring, pass {_listed('censored', [*rules.marks, *every])}. If it "
            f"is a state, name it in {real}."
        )

    table.reject(label >= 0, problem)


def _listed(name: str, labels: list[str]) -> str:
    if not on_command_line.get():
        return option(name, labels[0] if len(labels) == 1 else labels)
    text = ",".join(labels)
    return option(name, f'"{text}"' if " " in text else text)


def status_column(table: Table) -> str | None:
    """A column that may say whether the move in `to` took place, as in mstate's long format."""
    others = table.other_columns(("id", "start", "stop", "from", "to"))
    return next((name for name in others if name.casefold() in _STATUS_COLUMNS), None)


def doubt_no_censoring(
    table: Table, spells: Spells, states: list[str], rules: Rules, whole: Whole
) -> None:
    """If every episode ends in an event, censoring may be marked in a way that was not seen."""
    origin, target = spells.origin, spells.target
    if whole.count("censoring", (target < 0) | (target == origin)):
        return
    if rules.censored is not None:
        return
    if (name := status_column(table)) is not None and not rules.in_group:
        codes, labels = table.codes(name, missing=True)
        off, on = (
            np.append(np.isin(np.char.lower(labels.astype(str)), words), False)[codes]
            for words in (["0", "false"], ["1", "true"])
        )
        pairs = [(a, b) for a in states for b in states]
        move = np.empty(len(table), dtype=int)
        move[spells.row] = origin * len(states) + target
        both = np.minimum(*(whole.counts(k, pairs, move[r]) for k, r in (("off", off), ("on", on))))
        none = '--censored ""' if on_command_line.get() else "censored=[]"
        table.reject(
            off & (both[move] > 0),
            lambda k: (
                f"{name} is {table.cell(name, k)}, but `to` says that an event took place, as it "
                f"does in every row. Keep one row for each episode, with `to` empty if {name} "
                "shows no event." + rules.if_offered(f" If nobody is censored, pass {none}.")
            ),
        )
    left = whole.counts("states left", states, origin) > 0
    ends = [s for s, goes_on in zip(states, left, strict=True) if not goes_on]
    modelled = [s for s in ends if not rules.pairs or s in [b for _, b in rules.pairs]]
    unsure = [s for s in modelled if s.isdecimal() and s not in rules.final]
    rows = whole.total("episodes", [len(spells)])[0]
    if unsure and len(modelled) > 1 and rows >= _MANY:
        remedy = f"name it in {option('censored')}" if rules.offered else "leave `to` empty there"
        warn(
            f"Nobody in {table.name} is censored: every episode ends in an event. If one of "
            f"{some(unsure)} means that nothing happened, {remedy}."
        )


def without_stays(
    table: Table, spells: Spells, continued: np.ndarray, rules: Rules, whole: Whole
) -> Spells:
    """Read a `to` that repeats `from` as censoring, unless it may be an event that recurs."""
    stays = spells.target == spells.origin
    if not (number := whole.count("stays", stays)):
        return spells
    if STAYS not in rules.marks:
        if whole.count("other censoring", spells.target < 0):
            doubtful = np.zeros(len(table), dtype=bool)
            doubtful[spells.row] = stays & continued
            remedy = f"pass {option('censored', STAYS)}" if rules.offered else "leave `to` empty"
            table.reject(
                doubtful,
                "`to` equals `from`, though other rows mark censoring in another way. If nothing "
                f"happened here, {remedy}. {recurrent_remedy(rules.offered)}",
            )
        warn(
            f"{table.name}: `to` equals `from` in {counted(number, 'row')}, which is read as "
            f"censoring. {recurrent_remedy(rules.offered)}"
        )
    return spells.but(target=np.where(stays, -1, spells.target))


def warn_of_visits(
    table: Table, spells: Spells, final: np.ndarray, continued: np.ndarray, whole: Whole
) -> None:
    """Warn if episodes seem to run from one visit to the next.

    Then most pass without a change, and those that end in one are no shorter. An event at its
    exact time cuts an episode short, to half the length on average. `final` states, such as death,
    may have exact times in either case.
    """
    quiet = continued & ((spells.target < 0) | (spells.target == spells.origin))
    if not whole.largest("episodes that go on", quiet.any()):
        return
    stays = quiet & (spells.target >= 0)
    moves = ~np.append(final, True)[spells.target] & (spells.target != spells.origin)
    length = spells.stop - spells.start
    own = [len(spells), spells.totals().people, *map(np.sum, (stays, quiet, moves))]
    rows, people, stayed, passed, moved, quiet_time, moving_time = whole.total(
        "visits", [*own, length @ quiet, length @ moves]
    )
    common = passed >= _MANY and moved > 0 and (5 * stayed >= rows or passed >= 2 * people)
    if common and moving_time / moved > 0.75 * quiet_time / passed:
        warn(
            f"The episodes of {table.name} seem to run from one visit to the next. If a state is "
            "known only at visits, these are panel (interval-censored) data. Here each change is "
            "taken to happen at `stop`, and none between visits, so the rates are too low. Such "
            "data need a panel model, such as that of R's msm."
        )
