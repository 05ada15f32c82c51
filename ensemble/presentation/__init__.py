"""Study files, the command, tables and figures."""
