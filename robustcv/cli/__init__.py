"""Arguments, progress, messages, reports and exit codes of the commands."""
