"""Choosing the kernel and its parameters: what joins the searches to the scores."""
