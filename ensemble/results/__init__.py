"""Results as tables, figures, reports and CSV. Each kind of study has a folder, which `registry.py` names."""
