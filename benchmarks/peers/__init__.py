"""The methods that we compare with. Each imports its optional library only when it runs."""
