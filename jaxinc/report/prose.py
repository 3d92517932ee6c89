"""The words of a report: the assumptions and the methods paragraph of this very analysis."""

from dataclasses import dataclass

from jaxinc import __version__
from jaxinc.report.accounts import design_of, intervals
from jaxinc.report.accounts.references import cited_in
from jaxinc.report.accounts.words import Reported, listed
from jaxinc.report.analysis import Analysis, Group, Outcome
from jaxinc.tables.matching import describe


@dataclass(frozen=True)
class Prose:
    """Each assumption and paragraph comes with the groups it holds for, or "" if for all."""

    title: str
    assumptions: list[tuple[str, str]]
    methods: list[tuple[str, str]]
    references: list[str]


def prose_of(analysis: Analysis) -> Prose:
    assumptions: dict[str, dict[str, None]] = {}
    methods: dict[str, dict[str, None]] = {}
    titles = []
    for group, outcome in analysis.outcomes:
        title, paragraph, assumed = _told(analysis, group, outcome)
        titles.append(title)
        methods.setdefault(paragraph, {})[describe(group)] = None
        for text in assumed:
            assumptions.setdefault(text, {})[describe(group)] = None

    def with_groups(texts: dict[str, dict[str, None]]) -> list[tuple[str, str]]:
        every = len(analysis.outcomes)
        return [("" if len(own) == every else "; ".join(own), text) for text, own in texts.items()]

    references = cited_in(" ".join(methods))
    return Prose(titles[0], with_groups(assumptions), with_groups(methods), references)


def _told(analysis: Analysis, group: Group, outcome: Outcome) -> tuple[str, str, list[str]]:
    asked = Reported(list(outcome.quantities), analysis.options)
    accounts = [design_of(result).account(result, asked) for result in outcome.results]
    # Each group's size is in the attrition, so that one paragraph can serve them all.
    by = f" of {listed(group)}" * (analysis.command is not None)
    sentences = [f"Each group{by} was analysed separately." * bool(group)]
    assumed, said = [], set()
    pairs = list(zip(outcome.results, accounts, strict=True))
    limits = [[*intervals.sentences(*pair, analysis.level), *pair[1].intervals] for pair in pairs]
    # Results whose intervals are alike share the sentences on them.
    for (result, account), mine, following in zip(pairs, limits, [*limits[1:], None], strict=True):
        own = [text for text in (account.data * (not group), *account.methods) if text not in said]
        said.update(own)
        sentences += own if mine == following else [*own, *mine]
        assumed += [*account.assumptions, *intervals.assumptions(result)]
    sentences.append(f"We used jaxinc {__version__}.")
    return accounts[0].title, " ".join(filter(None, sentences)), list(filter(None, assumed))
