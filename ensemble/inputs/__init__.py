"""Input as people write and save it: study files, profiles and initial states."""
