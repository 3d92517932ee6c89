"""The words of a report: the assumptions and the methods paragraph of this very analysis."""

from dataclasses import dataclass

from jaxinc import __version__
from jaxinc.report import intervals
from jaxinc.report.analysis import Analysis, Group, Outcome
from jaxinc.report.base import Reported, listed
from jaxinc.tables.matching import describe

_REFERENCES = {
    "Addona, Asgharian and Wolfson": "Addona V, Asgharian M, Wolfson DB. On the "
    "incidence-prevalence relation and length-biased sampling.",
    "Efron and Petrosian (1999)": "Efron and Petrosian (1999). Journal of the American Statistical "
    "Association 94:824.",
    "Støvring and Wang (2005)": "Støvring H, Wang M-C (2005). Estimation and projection of "
    "incidence and prevalence based on doubly truncated data with application to "
    "pharmacoepidemiological databases. Johns Hopkins University, Department of Biostatistics "
    "Working Paper 88.",
    "Støvring and Wang (2007)": "Støvring H, Wang M-C (2007). BMC Medical Research Methodology "
    "7:53.",
    "Vardi (1989)": "Vardi Y (1989). Multiplicative censoring, renewal processes, deconvolution "
    "and decreasing density: nonparametric estimation. Biometrika 76(4):751-761.",
    "Voß, Hoyer and Brinks (2025)": "Voß S, Hoyer A, Brinks R (2025). Maximum likelihood "
    "estimation of age-specific incidence rate from prevalence. PLoS One 20(5):e0321924. "
    "doi:10.1371/journal.pone.0321924.",
    "Weißbach et al.": "Weißbach et al. Left-truncated health insurance claims data: theoretical "
    "review and empirical application.",
    "Wood and Fasiolo (2017)": "Wood and Fasiolo (2017). Biometrics 73:1071.",
}


def cited_in(text: str) -> list[str]:
    return [reference for citation, reference in _REFERENCES.items() if citation in text]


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
    reports = outcome.reports
    accounts = [report.methods(asked) for report in reports]
    # Each group's size is in the attrition, so that one paragraph can serve them all.
    by = f" of {listed(group)}" * (analysis.command is not None)
    sentences = [f"Each group{by} was analysed separately." * bool(group)]
    assumed, said = [], set()
    pairs = list(zip(reports, accounts, strict=True))
    limits = [[*intervals.sentences(*pair, analysis.level), *pair[1].intervals] for pair in pairs]
    # Results whose intervals are alike share the sentences on them.
    for (report, account), mine, following in zip(pairs, limits, [*limits[1:], None], strict=True):
        own = [text for text in (account.data * (not group), *account.methods) if text not in said]
        said.update(own)
        sentences += own if mine == following else [*own, *mine]
        assumed += [*account.assumptions, *intervals.assumptions(report)]
    sentences.append(f"We used jaxinc {__version__}.")
    return accounts[0].title, " ".join(filter(None, sentences)), list(filter(None, assumed))
