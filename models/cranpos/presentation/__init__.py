"""What a person or another tool gets: plots, reports and exports."""
