"""Any packing made into that of a semidirect product. Start with `packing.py`."""
