"""All that differs between Linux, macOS and Windows. No other folder asks which of them it runs on."""
