"""A posterior: its draws, diagnostics, summary and plots."""
