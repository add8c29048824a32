"""Schedules of controls as users give them: in files, tables, arrays and functions."""
