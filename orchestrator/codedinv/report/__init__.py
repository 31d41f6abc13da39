"""What a user is told about a job: its progress, its report and its timeline."""
