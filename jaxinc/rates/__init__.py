"""Rate families: pytrees that give a log rate and its integral over age and calendar time."""
