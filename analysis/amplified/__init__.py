"""A gate's own error, from trains of its repetitions."""
