"""What the experiments share: twins, rows, resumable tables, figures and reports."""
