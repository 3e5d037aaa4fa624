"""The history file: trends, alarms, commands, and what a restart and a replay need."""
