"""Results as the terminal, a spreadsheet or JSON shows them."""
