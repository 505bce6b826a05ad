"""The search: ask and tell, and the loop over them."""
