"""The family of case-control studies with a short follow-up."""
