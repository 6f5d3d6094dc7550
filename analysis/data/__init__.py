"""What was measured: records, journals, designs and counts."""
