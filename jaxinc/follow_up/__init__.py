"""Follow-up data: from persons, diagnoses, episodes or counts to spells at risk, split by age."""
