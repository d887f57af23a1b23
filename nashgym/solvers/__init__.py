"""The paper's algorithms and their rivals, schedules, merits and certificates."""
