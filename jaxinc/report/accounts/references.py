"""The works that a methods paragraph may cite, by the words that cite them."""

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
