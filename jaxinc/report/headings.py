"""What each design's quantities mean, with their units."""

PREVALENCE = {
    "incidence": "Incidence per disease-free person-year",
    "prevalence": "Fitted prevalence, as a share",
    "rate_ratio": "Incidence rate ratio",
}

MULTISTATE = {
    "rate": "Events per person-year (or per unit of time)",
    "rate_ratio": "Rate ratio",
    "standardised_rate": "Directly standardised rate",
    "ratio": "Ratio of the rates compared, by band",
    "difference": "Difference of the rates compared, by band",
    "crude_ratio": "Crude ratio of the rates compared",
    "crude_difference": "Crude difference of the rates compared",
    "adjusted_ratio": "Ratio of the rates compared, adjusted for age",
    "adjusted_difference": "Difference of the rates compared, adjusted for age",
    "cumulative_rate": "Cumulative rate (Nelson-Aalen)",
    "probability": "Probability of being in each state",
    "cumulative_risk": "Risk of having reached the state",
    "lifetime_risk": "Lifetime risk of reaching the state",
    "expected_years": "Expected time in each state",
}

CASES = {
    "lifetime_risk": "Lifetime risk: the chance at birth of ever falling ill",
    "cumulative_risk": "Cumulative risk: the chance at birth of falling ill by each age",
    "age_at_onset": "Age at onset: of those who ever fall ill, the share who do so by each age",
    "mean_age": "Mean age at onset in a birth cohort",
    "cohort_trend": "Risk ratio for being born a year later",
    "onsets": "Expected new cases in each year",
    "follow_up_lifetime_risk": "Lifetime risk from follow-up",
    "follow_up_cumulative_risk": "Cumulative risk from follow-up",
    "mean_duration": "Mean years from onset to death",
    "survival": "Share alive, by years since onset",
    "mortality": "Deaths per person-year with the disease",
    "steady_prevalence": "Prevalent cases in a steady state: yearly onsets times mean duration",
    "prevalent_cases": "Expected prevalent cases at mid-year",
}

PREVALENT_COHORT = {
    "incidence": "Incidence per person-year (or other unit of time) of the whole population",
    "incidence_disease_free": "Incidence per disease-free person-year (or other unit)",
    "incidence_by_age": "Incidence by age at onset, per person-year of the whole population",
    "incidence_disease_free_by_age": "Incidence by age at onset, per disease-free person-year",
    "prevalence": "Prevalence, as a share",
    "growth": "Change in log incidence per unit of time",
    "mean_duration": "Mean duration from onset to death",
    "mean_duration_by_age": "Mean duration by age at onset",
    "survival": "Survival from onset",
    "survival_by_age": "Survival by age at onset",
    "survival_product_limit": "Product-limit survival, which does not assume a constant incidence",
    "hazard_ratio": "Ratio of death rates",
    "time_ratio": "Ratio of durations",
}

JOINT = {
    "incidence": "Incidence per disease-free person-year",
    "prevalence": "Fitted prevalence, as a share",
    "mortality": "Deaths per person-year of the whole population",
    "mortality_ratio": "Mortality of the diseased over that of the healthy",
    "excess_mortality": "Mortality of the diseased less that of the healthy, per person-year",
    "remission": "Recoveries per diseased person-year",
    "lifetime_risk": "Chance of falling ill before dying",
    "years_with_disease": "Expected years with the disease",
    "years_lost": "Expected years of life lost to the disease",
}
