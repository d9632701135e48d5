"""What a study checks and says of its channel before it runs."""
