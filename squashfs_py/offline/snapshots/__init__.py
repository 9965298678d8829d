"""Looking after snapshots: what to keep, what each holds, what changed, and going back."""
