"""`RescaledLALM`, the default's first stage."""
