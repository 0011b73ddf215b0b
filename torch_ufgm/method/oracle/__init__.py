"""What each closure call shows: values, cuts, named terms, noise and contradictions."""
