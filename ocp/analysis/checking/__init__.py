"""Methods side by side, and audits of other people's schedules and derivations."""
