"""The live view. A run broadcasts `pictures`, and the `viewer` draws them in a dashboard."""
