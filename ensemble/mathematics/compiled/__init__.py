"""The compiled stepper: samples run side by side in the lanes of vector registers."""
