"""What all results share: text, JSON, pictures and the page."""
