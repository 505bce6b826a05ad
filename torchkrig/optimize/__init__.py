"""A campaign: its trials and journal, and the loop that evaluates them."""
